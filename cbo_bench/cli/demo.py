"""`cbo demo`: a comparison, a plan, its execution and a tracked clip, on models that need no download."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jinja2
import numpy as np

import cbo_envs
import cbo_plan
import cbo_sim
import cbo_track
from cbo_bench.cli import printing
from cbo_bench.cli.perturbing import film
from cbo_bench.studies.files import built_in
from cbo_common.files import write_atomically
from cbo_common.progress import stage
from cbo_envs.export.animation import render_states

TASK, BUDGET = "g1-walk", 3000
FPS, SIZE = 8, (320, 260)
CLIP_SECONDS, EFFORT = 2.0, 0.3

_PAGE = """<!doctype html><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>cbo-robotics</title>
<body style="font: 17px/1.5 system-ui; max-width: 44em; margin: 2em auto; padding: 0 1em">
<h1>cbo-robotics</h1>
<h2>A plan, and its execution</h2>
<p>{{ walk }}</p>
<img src="demo-walk.gif" style="max-width: 100%" alt="The plan, and the same on another plant under feedback">
<p>Left: the plan. Right: under feedback, on the first of those plants, whether or not it succeeds.</p>
<h2>A tracked clip</h2>
<p>A kinematic clip became a motion: {{ clip }}
<a href="{{ clip_folder }}/report.html">Watch it beside the clip.</a></p>
<h2>A comparison</h2>
<p>Three optimizers on the double cartpole, over eight seeds. <a href="report.html">Read the report.</a></p>
"""


def run_demo(out: Path) -> None:
    with ThreadPoolExecutor(
        1
    ) as pool:  # the comparison needs no MuJoCo physics, so that is compiled meanwhile
        compiling = pool.submit(cbo_sim.precompile, "float32")
        printing.compare_and_print(built_in()["demo"], out)
        compiling.result()
    problem = cbo_envs.make_problem(TASK, backend="mujoco")
    walk = _walk(problem, out)
    clip, clip_folder = _track(problem, out)
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(_PAGE)
        .render(walk=walk, clip=clip, clip_folder=clip_folder)
    )
    write_atomically(out / "demo.html", page)
    print(f"{walk}\nA clip of {CLIP_SECONDS:g} s: {clip}\nOpen {out / 'demo.html'}")


def _walk(problem: cbo_envs.Problem, out: Path) -> str:
    found = cbo_plan.plan(problem, max_evals=BUDGET, search_backend="simd32", progress=True)
    with stage("Trying the plan on perturbed plants"):
        policy = cbo_plan.stabilize(problem, found.x)
        outcome = f"A G1 walks at a cost of {found.cost:.3g}, after {BUDGET:,} rollouts. {policy.robustness}"
    with stage("Drawing"):
        planned = cbo_envs.render_plan(problem, found.x, fps=FPS, width=SIZE[0], height=SIZE[1])
        executed = render_states(problem.task, lambda: film(problem, policy.robustness.report, FPS)[1], *SIZE)
        frames = [np.hstack(pair) for pair in zip(planned, executed, strict=False)]
        cbo_envs.save_animation(frames, out / "demo-walk.gif", FPS)
    return outcome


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
