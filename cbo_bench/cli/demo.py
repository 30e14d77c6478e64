"""`cbo demo`: a comparison of optimizers and a tracked clip, on a robot that needs no download."""

from pathlib import Path

import jinja2

import cbo_envs
import cbo_track
from cbo_bench import names
from cbo_bench.cli import printing
from cbo_bench.report import remarks
from cbo_bench.report.statistics import summarize
from cbo_bench.studies.results import load_results
from cbo_common.files import write_atomically

TASK, STUDY_FOLDER = "g1-walk", "demo-walks"
CLIP_SECONDS, EFFORT = 2.0, 0.3


def run_demo(out: Path) -> None:
    printing.compare_and_print("demo", out / STUDY_FOLDER)
    clip, clip_folder = _track(cbo_envs.make_problem(TASK, backend="mujoco"), out)
    study = load_results(out / STUDY_FOLDER)
    summaries = summarize(study)[TASK]
    templates = jinja2.Environment(loader=jinja2.PackageLoader("cbo_bench.cli", "."), autoescape=True)
    page = templates.get_template("demo.html").render(
        study=study,
        summaries=summaries,
        verdict=remarks.verdict(summaries),
        half_step=remarks.half_step_remark(summaries),
        walk=names.slug(TASK, summaries[0].optimizer),
        clip=clip,
        clip_folder=clip_folder,
    )
    write_atomically(out / "demo.html", page)
    print(f"A clip of {CLIP_SECONDS:g} s: {clip}\nOpen {out / 'demo.html'}")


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
