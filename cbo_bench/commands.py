"""What the commands do beyond one call of the Python API."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import cbo_envs
import cbo_opt
from cbo_bench import folders, names, recipes
from cbo_bench.console import print_table
from cbo_bench.mpc import Controller, run_episode
from cbo_bench.plans import read_plan
from cbo_bench.report import tables
from cbo_bench.report.statistics import summarize
from cbo_bench.request import REQUEST_KEYS, Request
from cbo_bench.runs import Run
from cbo_bench.studies import files
from cbo_bench.studies.results import Results, replayed
from cbo_envs import checks
from cbo_envs.envs.registration import BUILT_IN
from cbo_envs.envs.single import TaskEnv
from cbo_envs.rendering import animation


def list_names() -> None:
    tasks = {env_id: cbo_envs.make_task(name) for env_id, name in BUILT_IN.items()}
    print_table(
        "Tasks",
        ("Name", "Gymnasium id", "Plan", "Backends", "Default rollouts"),
        (
            (
                t.name,
                env_id,
                f"{t.num_knots} × {t.nu}",
                ", ".join(t.backends),
                f"{recipes.for_task(t.name).max_evals:,}",
            )
            for env_id, t in tasks.items()
        ),
    )
    print("Optimizers", *cbo_opt.available(), sep="\n  ")
    print(
        "\nStudies",
        *(f"{name}: {files.load_study(path).description}" for name, path in files.built_in().items()),
        sep="\n  ",
    )


def _verdict(success: bool | None) -> str:
    return {True: ", a success", False: ", not a success", None: ""}[success]


def print_run(run: Run, folder: Path) -> None:
    record = run.record
    print(
        f"{record['optimizer']} on {names.task_label(record['task'])}: cost {run.best_cost:.6g}"
        f"{_verdict(record['success'])} ({record['evaluations']:,} rollouts on {record['backend']}, "
        f"{record['seconds']:.1f} s)"
    )
    line = f"Replayed in {record['replay']['simulator']}: {replayed(run, 'cost'):.6g}"
    if (half_step := replayed(run, "half_step_cost")) is not None:
        line += f"; at half the time step: {half_step:.6g}"
    if (gap := replayed(run, "gap")) is not None:
        line += f"; gap to the reference planner: {gap:.1%}"
    print(f"{line}\nThe plan is in {folder}. To watch it: cbo replay {folder}")


def print_study(results: Results) -> None:
    for task, cells in results.by_task().items():
        table = tables.columns(summarize(cells))
        print_table(task, list(table), zip(*table.values(), strict=True))
    print(f"Report: {results.folder / 'report.html'}")


def compare_and_print(study: Any, out: Path, scheduler: str | None = None, spread: str = "runs") -> None:
    from cbo_bench.studies.runner import compare

    results = compare(study, out, scheduler=scheduler, spread=spread, progress=True)
    print_study(results)
    if errors := [row["error"] for row in results.rows if row["error"]]:
        raise SystemExit(
            f"{len(errors)} of {len(results.rows)} runs failed; the same command retries them. First: {errors[0]}"
        )


def _check_video_path(path: Path) -> None:
    checks.choice("animation format", path.suffix.lower(), (".gif", ".mp4"))
    path.parent.mkdir(parents=True, exist_ok=True)


def replay(
    source: Path,
    out: Path | None,
    viewer: bool,
    task: str | None,
    seed: int | None,
    options: dict[str, Any],
    fps: float,
) -> None:
    if (source / "study.json").exists():
        raise ValueError(f"{source} holds a study. Replay one of its runs: a folder in {source / 'runs'}.")
    file = source / "plan.csv" if source.is_dir() else source
    if not file.is_file():
        raise FileNotFoundError(f"No plan at {file}.")
    if task is not None:
        request = Request(names.task_name(task), "", 0, 1)
    elif (stored := file.with_name("run.json")).exists():
        request = Request.from_record(folders.read_json(stored, REQUEST_KEYS))
    else:
        raise ValueError(f"There is no run.json beside {file}, so name its task with --task.")
    request = dataclasses.replace(
        request, seed=request.seed if seed is None else seed, options=request.options | options
    )
    problem = request.problem()
    plan = read_plan(file, problem.shape)
    rollout = problem.rollout(plan)
    print(
        f"Cost {rollout.cost:.9g}{_verdict(rollout.success)}:",
        ", ".join(f"{k} {v:.6g}" for k, v in rollout.terms.items()),
    )
    if viewer:
        animation.open_viewer(problem, plan)
        return
    _check_video_path(out := out or file.with_name("replay.gif"))
    cbo_envs.save_animation(cbo_envs.render_plan(problem, plan, fps=fps), out, fps)
    print(f"Wrote {out}")


def mpc(
    name: str,
    optimizer: str,
    timing: dict[str, Any],
    seed: int,
    backend: str,
    options: dict[str, Any],
    settings: dict[str, Any],
    out: Path | None,
) -> None:
    name = names.task_name(name)
    recipe = recipes.for_control(name)
    options = recipe.options | options
    robust = options.pop("robust", None)
    task = cbo_envs.make_task(names.load_task(name), **options)
    defaults = {"duration": task.horizon, "horizon": task.horizon, "knots": task.num_knots} | recipe.timing
    times = defaults | {
        key: checks.positive(f"--{key}", value) for key, value in timing.items() if value is not None
    }
    interval = times.get("interval", times["horizon"] / times["knots"])
    steps = max(1, round(times["duration"] / interval))
    if out is not None:
        _check_video_path(out)

    model = cbo_envs.make_problem(
        task, seed, backend, robust=robust, horizon=times["horizon"], num_knots=int(times["knots"])
    )
    controller = Controller(
        model, interval, names.optimizer_name(optimizer), seed=seed, **recipe.settings | settings
    )
    plant = task.replace(horizon=steps * interval, num_knots=steps, interpolation="zero")
    episode = run_episode(TaskEnv(plant, backend), controller, seed)

    problem = cbo_envs.make_problem(plant, seed, backend)
    terms = (
        ", ".join(f"{term} {value:.4g}" for term, value in problem.rollout(episode.actions).terms.items())
        if len(episode.actions) == steps
        else "diverged"
    )
    median, worst = 1000 * np.percentile(episode.planning_seconds, [50, 95])
    print(f"{len(episode.actions)} steps of {interval:g} s: cost {episode.cost:.6g} ({terms})")
    print(
        f"Planning a step: median {median:.1f} ms, 95th percentile {worst:.1f} ms, against "
        f"{1000 * interval:g} ms of real time: {episode.real_time_factor:.2f}×. "
        f"{episode.rollouts:,} rollouts on {model.backend}."
    )
    if out is not None:
        played = np.pad(episode.actions, ((0, steps - len(episode.actions)), (0, 0)))
        cbo_envs.save_animation(cbo_envs.render_plan(problem, played), out)
        print(f"Wrote {out}")
