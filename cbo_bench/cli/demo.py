"""`cbo demo`: a comparison, a plan, its execution and a tracked clip, on models that need no download."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jinja2

import cbo_envs
import cbo_plan
import cbo_sim
import cbo_track
from cbo_bench.cli import printing
from cbo_bench.studies.files import load_study
from cbo_common.files import write_atomically
from cbo_common.progress import stage

TASK, BUDGET = "g1-walk", 3000
FPS, SIZE = 10, (480, 320)
CLIP_SECONDS, EFFORT = 2.0, 0.3


def run_demo(out: Path) -> None:
    study = load_study("demo")
    with ThreadPoolExecutor(1) as pool:  # the comparison needs no MuJoCo physics, so that compiles meanwhile
        compiling = pool.submit(cbo_sim.precompile, "float32")
        printing.compare_and_print(study, out / "demo-study")
        compiling.result()
    problem = cbo_envs.make_problem(TASK, backend="mujoco")
    walk = _walk(problem, out)
    clip, clip_folder = _track(problem, out)
    templates = jinja2.Environment(loader=jinja2.PackageLoader("cbo_bench.cli", "."), autoescape=True)
    paths = next((out / "demo-study").glob("figures/*-paths.png")).relative_to(out).as_posix()
    page = templates.get_template("demo.html").render(
        walk=walk, clip=clip, clip_folder=clip_folder, study=study, paths=paths
    )
    write_atomically(out / "demo.html", page)
    print(f"{walk}\nA clip of {CLIP_SECONDS:g} s: {clip}\nOpen {out / 'demo.html'}")


def _walk(problem: cbo_envs.Problem, out: Path) -> str:
    found = cbo_plan.plan(problem, max_evals=BUDGET, search_backend="simd32", progress=True)
    with stage("Trying the plan on perturbed plants"):
        robustness = cbo_plan.stabilize(problem, found.x).robustness
    with stage("Drawing"):
        frames = cbo_envs.render_plan(problem, found.x, fps=FPS, width=SIZE[0], height=SIZE[1])
        cbo_envs.save_animation(frames, out / "demo-walk.gif", FPS)
    return (
        f"A cost asks this G1 to walk 1.5 m and stand. The plan above took {BUDGET:,} simulations to find, and was "
        f"then tried on perturbed copies of the robot. {robustness}"
    )


def _track(problem: cbo_envs.Problem, out: Path) -> tuple[cbo_track.Verdict, str]:
    """The verdict, and the name of the motion's folder."""
    assert isinstance(problem.task, cbo_envs.MujocoTask)
    clip = cbo_track.example_clip(cbo_track.Robot(problem.task.model), seconds=CLIP_SECONDS)
    motion = cbo_track.track(clip, effort=EFFORT, backend="simd32", progress=True)
    name = "demo-clip"
    if (out / name).exists() and not _holds(out / name, motion):
        name += f"-{motion.fingerprint[:8]}"
    motion.save(out / name)
    return motion.verdict, name


def _holds(folder: Path, motion: cbo_track.Motion) -> bool:
    record = folder / "verdict.json"
    return record.is_file() and motion.fingerprint.encode() in record.read_bytes()
