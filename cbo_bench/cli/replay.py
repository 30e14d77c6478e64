"""`cbo replay`: score a saved plan, show it and export it."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import cbo_envs
from cbo_bench import names
from cbo_bench.cli.flags import TaskFlags, merged
from cbo_bench.cli.outputs import check_file, check_video, check_viewer
from cbo_bench.cli.perturbing import film, follow_on_plants, stabilize_and_print
from cbo_bench.cli.printing import cost_and_terms, judge_and_print
from cbo_bench.jobs import folders
from cbo_bench.runs import verify
from cbo_bench.runs.plans import read_plan
from cbo_bench.runs.request import Request, start_afresh, storable
from cbo_bench.runs.run import Run, read_record
from cbo_common import checks
from cbo_common.progress import stage
from cbo_envs.export.animation import render_states
from cbo_envs.export.derived import GROUPS
from cbo_plan.evaluation.evaluating import MAX_PLANTS


@dataclasses.dataclass(frozen=True)
class Outputs:
    """What to make of the plan. If nothing is asked for, it is a GIF beside the plan."""

    video: Path | None
    viewer: bool
    fps: float
    camera: str | None
    follow: str | None
    export: Path | None
    rate: float | None
    perturbation: dict[str, Any] | None = None  # the plants to try feedback on
    mpc: bool = False
    include: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        checks.positive("--fps", self.fps)
        if self.rate is not None:
            checks.positive("--rate", self.rate)
        if self.rate is not None and self.export is None:
            raise ValueError("--rate is the rate of --export FILE. A video's is --fps.")
        for group in self.include:
            checks.choice("--include", group, GROUPS)
        if self.include and self.export is None:
            raise ValueError("--include adds to --export FILE.")
        if self.perturbation is not None:
            plants = cbo_envs.Randomization.given_as("--perturb", self.perturbation)
            checks.whole("--perturb samples", plants.samples, maximum=MAX_PLANTS)
        if self.camera is not None and self.follow is not None:
            raise ValueError("Give --camera or --follow, not both.")
        if self.video is not None:
            check_video(self.video)
        if self.viewer:
            check_viewer()
        if self.export is not None:
            check_file("--export", self.export)
            suffix = checks.choice("export format", self.export.suffix.lower(), (".csv", ".npz"))
            if self.perturbation is not None and self.rate is not None and suffix == ".csv":
                raise ValueError(
                    "Gains need a row for each physics step. Leave out --rate, or export an .npz."
                )

    @property
    def view(self) -> dict[str, Any]:
        given = {"camera": self.camera, "follow": self.follow}
        return {key: value for key, value in given.items() if value is not None}

    @property
    def has_video(self) -> bool:
        has_figures = self.export is not None or self.perturbation is not None
        return self.video is not None or (not self.viewer and (not has_figures or bool(self.view)))


def replay_plan(source: Path, flags: TaskFlags, outputs: Outputs) -> bool:
    """Returns whether the plan does all that was asked. Its outputs are made either way."""
    start_afresh()
    file = plan_file(source)
    if outputs.export is not None and outputs.export.exists() and outputs.export.samefile(file):
        raise ValueError(f"--export would overwrite the plan itself, {file}. Choose another name.")
    video = outputs.video or file.with_name("replay.gif")
    if outputs.has_video:
        check_video(video)
    request, problem, plan = load_plan(file, flags)
    passes = _score_and_print(request, problem, plan)
    policy, followed = None, None
    if outputs.perturbation is not None:
        policy = stabilize_and_print(problem, plan, outputs.perturbation, request.seed)
        if outputs.mpc:
            report = follow_on_plants(problem, policy, outputs.perturbation, request.seed)
            print(f"Under MPC, at a median cost of {np.median(report.costs):.3g}, {report}")
            followed = film(problem, report, outputs.fps)[1]
    if outputs.export is not None:
        cbo_envs.export_trajectory(
            problem, plan, outputs.export, rate=outputs.rate, feedback=policy, include=outputs.include
        )
        print(f"Wrote {outputs.export}")
    if outputs.has_video:
        with stage("Drawing"):
            if followed is None:
                images = cbo_envs.render_plan(problem, plan, fps=outputs.fps, **outputs.view)
            else:
                images = render_states(problem.task, lambda: followed, **outputs.view)
            cbo_envs.save_animation(images, video, outputs.fps)
        print(f"Wrote {video}")
    if outputs.viewer:
        cbo_envs.open_viewer(problem, plan, **outputs.view)
    return passes


def load_plan(file: Path, flags: TaskFlags) -> tuple[Request, cbo_envs.Problem, np.ndarray]:
    """With its run's request and problem, as the flags change them."""
    request = request_for(file, flags.task)
    seed = request.seed if flags.seed is None else flags.seed
    request = dataclasses.replace(
        request, seed=seed, options=merged(request.options, storable(flags.options))
    )
    problem = request.problem(backend=flags.backend.lower()) if flags.backend else request.exact_problem()
    return request, problem, read_plan(file, problem.shape)


def plan_file(source: Path) -> Path:
    advice = {
        folders.STUDY: f"Replay one of its runs: a folder in {source / 'runs'}.",
        folders.CLIP: f"Open its report.html, or: cbo view {source}",
        folders.POLICY: f"To watch it: cbo view {source}",
        folders.MOTIONS: f"Replay one, such as {source / 'motion-1'}.",
    }
    if (kind := folders.kind_of(source)) in advice:
        raise ValueError(f"{source} holds a {kind.noun}. {advice[kind]}")
    file = source / "plan.csv" if source.is_dir() else source
    if not file.is_file():
        raise FileNotFoundError(f"No plan at {file}.")
    return file


def request_for(file: Path, task: str | None) -> Request:
    """The stored run's request, if there is one and `task` is its task. That may have moved to another folder."""
    record_file = file.with_name("run.json")
    task = None if task is None else names.task_name(task)
    if not record_file.exists():
        if task is None:
            raise ValueError(f"There is no run.json beside {file}, so name its task with --task.")
        return Request(task)
    try:
        run = Run(read_record(record_file))
    except ValueError as error:
        if task is None:
            raise
        warnings.warn(f"{error} Its seed and options are ignored.", stacklevel=1)
        return Request(task)
    request = run.request
    if task is not None and names.task_label(task) != names.task_label(request.task):
        ignored = ", ".join(
            f"{key}={value}" for key, value in ({"seed": request.seed} | request.options).items()
        )
        warnings.warn(
            f"The run is of {names.task_label(request.task)}, so its seed and options ({ignored:.200}) are ignored.",
            stacklevel=1,
        )
        return Request(task)
    request = dataclasses.replace(request, task=task or request.task)
    if "fingerprint" not in run.record and file.name == "plan.csv" and not run.record.get("error"):
        # Format 1 tells a change of the task by the plan's cost.
        run = Run(run.record, read_plan(file, tuple(run.record["plan_shape"])))
    if change := verify.task_change(run, request):
        warnings.warn(
            f"The task is not the one that this run was made on: {change}. What follows is for the task as it is now.",
            stacklevel=1,
        )
    return request


def _score_and_print(request: Request, problem: cbo_envs.Problem, plan: np.ndarray) -> bool:
    rollout = problem.rollout(plan)
    print(f"Cost {cost_and_terms(rollout, digits=9)} (on {problem.backend})")
    if problem.rollouts_per_plan > 1:
        robust = float(problem.cost(plan[None])[0])
        print(f"That is in the nominal world. Over the {problem.rollouts_per_plan} random ones: {robust:.9g}")
    return judge_and_print(request, problem, plan, rollout.success)
