"""`cbo view`: a task under control, stored plans, a policy or a tracked clip, in the browser."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

try:
    import viser
except ImportError:
    raise ImportError("cbo view needs the viewer extra: pip install 'cbo-robotics[viewer]'") from None

import matplotlib.image

import cbo_envs
import cbo_plan
import cbo_track
from cbo_bench import names
from cbo_bench.cli import perturbing, replay
from cbo_bench.cli.flags import TaskFlags
from cbo_bench.cli.mpc import planning_problem
from cbo_bench.cli.printing import cost_and_terms
from cbo_bench.jobs import folders
from cbo_bench.runs import policies, recipes, several
from cbo_bench.runs.plans import read_plan
from cbo_bench.runs.request import start_afresh
from cbo_bench.tracking import policy_folder
from cbo_bench.viewer import server as servers
from cbo_bench.viewer.live import Live
from cbo_bench.viewer.loop import run_while_watched
from cbo_bench.viewer.onnx_live import OnnxLive
from cbo_bench.viewer.plant import Plant
from cbo_bench.viewer.player import FPS, Motion, Player
from cbo_bench.viewer.tracked import load_tracked
from cbo_common import checks
from cbo_common.progress import stage
from cbo_envs.envs.policies.playing import play_policy
from cbo_plan import Controller

ROBOT_INTERVAL = 0.04


@dataclasses.dataclass(frozen=True)
class Control:
    """The flags for a live task. None stands for the default."""

    optimizer: str | None = None
    interval: float | None = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Page:
    title: str
    fill: Callable[[viser.ViserServer], Live | OnnxLive | Player]


def view(
    source: str, flags: TaskFlags, control: Control, port: int | None, mpc: bool, robot: str | None
) -> None:
    servers.require_free(port)  # before anything is compiled
    start_afresh()
    path = Path(source)
    kind = folders.kind_of(path)
    if robot and kind is not folders.CLIP and not policy_folder.is_policy(path):
        raise ValueError("--robot is for a policy.onnx or a tracked clip. A task has its own.")
    if flags.task is None and not is_a_run(source):
        if mpc:
            raise ValueError("--mpc follows a stored plan. A live task is under MPC anyway.")
        page = live_page(source, flags.seed or 0, (flags.backend or "auto").lower(), flags.options, control)
    elif control != Control():
        raise ValueError(
            "--optimizer, --interval and --setting are for a live task, and this is a stored plan."
        )
    elif policy_folder.is_policy(path):
        page = onnx_page(path, robot)
    elif kind is folders.CLIP:
        page = tracked_page(path, robot)
    elif kind is folders.POLICY:
        page = policy_page(path, flags.task, flags.seed or 0)
    elif kind is folders.MOTIONS:
        page = several_page(path, flags.task)
    else:
        page = player_page(path, flags, mpc)
    with servers.serving(page.title, port) as server, contextlib.suppress(KeyboardInterrupt):
        tick = page.fill(server).tick
        print(f"Open http://{servers.HOST}:{server.get_port()} in a browser. Ctrl-C stops.", flush=True)
        run_while_watched(server, tick)


def is_a_run(source: str) -> bool:
    """Whether the text names a path, not a task. A folder with no results in it does not hide a task."""
    path = Path(source)
    if (path / "plan.csv").exists() or folders.kind_of(path) or policy_folder.is_policy(path):
        return True
    if ":" in source or source.strip().lower() in cbo_envs.available():
        return path.suffix.lower() == ".csv"
    return path.suffix != ".py" and (path.exists() or len(path.parts) > 1 or path.suffix.lower() == ".csv")


def onnx_page(source: Path, robot: str | None) -> Page:
    with stage("Loading the policy"):
        file, robot, verdict = policy_folder.locate(source, robot)
        policy = cbo_track.load_onnx(file, cbo_track.Robot(robot, visuals=True))
    figures = ", ".join(f"{name.lower()} {text}" for name, text in verdict.get("figures", {}).items())
    outcome = f"Its verdict: {figures}. {verdict.get('execution')}" if figures else ""
    return Page(str(verdict.get("clip", file.stem)), lambda server: OnnxLive(server, policy, outcome))


def tracked_page(folder: Path, robot: str | None = None) -> Page:
    with stage("Loading the motion"):
        task, motion, outcome = load_tracked(folder, robot)
    return Page(task.name, lambda server: Player(server, task, motion, outcome))


def policy_page(folder: Path, task: str | None, seed: int) -> Page:
    with stage("Playing the policy"):
        problem, policy = policies.load(folder, task)
        shown = play_policy(problem, policy, seed)
        motion = Motion(shown.times, shown.states, shown.paid)
    outcome = f"Cost {motion.paid[-1].sum():.4g} in {motion.times[-1]:.3g} s, from the start of seed {seed}."
    return Page(problem.task.name, lambda server: Player(server, problem.task, motion, outcome))


def several_page(folder: Path, task: str | None) -> Page:
    """The best motion. The others are its ghosts, or for a task with no robot, in the picture of all."""
    files = [place / "plan.csv" for place in several.motion_folders(folder)]
    if not files:
        raise ValueError(f"The search in {folder} has not finished. Run its command again.")
    with stage("Playing the plans"):
        problem = replay.request_for(files[0], task).exact_problem()
        best, *others = motions = [Motion.of(problem, read_plan(file, problem.shape)) for file in files]
    if isinstance(problem.task, cbo_envs.MujocoTask):
        ghosts = {
            f"Motion {number}": other.qpos_at(best.times) for number, other in enumerate(others, start=2)
        }
        best = dataclasses.replace(best, ghosts=ghosts)
    elif (folder / several.PICTURE).exists():
        best = dataclasses.replace(best, picture=matplotlib.image.imread(folder / several.PICTURE)[..., :3])
    outcome = "Costs, best first: " + ", ".join(f"{motion.paid[-1].sum():.4g}" for motion in motions) + "."
    return Page(problem.task.name, lambda server: Player(server, problem.task, best, outcome))


def player_page(source: Path, flags: TaskFlags, mpc: bool = False) -> Page:
    with stage("Playing the plan"):
        request, problem, plan = replay.load_plan(replay.plan_file(source), flags)
        outcome = (
            f"Cost {cost_and_terms(problem.rollout(plan), digits=4)}. {problem.why_diverged(plan) or ''}"
        )
        motion = Motion.of(problem, plan)
    if mpc:
        policy = cbo_plan.stabilize(problem, plan, seed=request.seed)
        report = perturbing.follow_on_plants(problem, policy, {"samples": 1}, request.seed)
        motion = motion.beside(*perturbing.film(problem, report, FPS))
        outcome = f"On a perturbed plant, under MPC: cost {report.costs[0]:.4g}. {report}"
    return Page(names.task_label(request.task), lambda server: Player(server, problem.task, motion, outcome))


def _usual_interval(task: cbo_envs.Task) -> float:
    return min(ROBOT_INTERVAL, task.horizon) if isinstance(task, cbo_envs.MujocoTask) else task.knot_interval


def live_page(name: str, seed: int, backend: str, options: dict[str, Any], control: Control) -> Page:
    name = names.task_name(name)
    recipe = recipes.for_control(name)
    optimizer = names.optimizer_name(control.optimizer or "cbo-adaptive")
    interval = recipe.timing.get("interval")
    if control.interval is not None:
        interval = checks.positive("--interval", control.interval)
    with stage("Building the controller"):
        problem = planning_problem(name, seed, backend, options)
        interval = interval or _usual_interval(problem.task)
        settings = recipe.settings | control.settings

        def make_controller(method: str) -> Controller:
            return Controller(problem, interval, method, seed=seed, **settings)

        controller, plant = make_controller(optimizer), Plant(problem.task, interval, seed)
        for _ in range(2):  # compile now, and not while the user watches
            plant.step(controller.act(plant.state))
        plant.reset()
        controller.reset()
    return Page(
        names.task_label(name), lambda server: Live(server, plant, controller, optimizer, make_controller)
    )
