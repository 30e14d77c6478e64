"""`track`: from a kinematic clip to a motion that the robot can do."""

import dataclasses
import os

import numpy as np

import cbo_plan
from cbo_common import checks
from cbo_common.blas import one_blas_thread
from cbo_common.compile_cache import keep_compiled_code
from cbo_common.progress import stage
from cbo_envs.support import fingerprints
from cbo_plan.feedback.ilqr import Run
from cbo_track.checkpoints import Checkpoints
from cbo_track.clips.clip import Clip
from cbo_track.method import nearness, stretches
from cbo_track.method.execution import as_policy
from cbo_track.method.search import quick_fitter, tracking_problem
from cbo_track.method.stretches import HOPELESS, Stretch
from cbo_track.method.target import Target, on_the_floor
from cbo_track.motion import Motion
from cbo_track.outputs.verdict import judge

LEAST_EFFORT, MOST_EFFORT = 0.05, 100
BACKENDS = ("auto", "simd32", "simd", "warp")


def track(
    clip: Clip,
    *,
    seed: int = 0,
    effort: float = 1.0,
    backend: str = "auto",
    progress: bool = False,
    checkpoints: str | os.PathLike[str] | None = None,
) -> Motion:
    """Find commands and gains at 50 Hz with which the clip's robot follows it.

    Args:
        effort: a factor on the rollouts. Where the clip is hard, more are taken anyway.
        backend: for the search that finds the contacts. The polish with feedback always runs on the cores.
        progress: show a bar on standard error.
        checkpoints: a folder that gets a file for every few seconds of the clip. The same call again goes on from them.
    """
    if not isinstance(clip, Clip):
        raise TypeError(f"clip must come from cbo_track.load_clip, got {checks.shown(clip)}.")
    keep_compiled_code()
    seed, effort = checks.whole("seed", seed, 0), checks.number("effort", effort, LEAST_EFFORT, MOST_EFFORT)
    checks.choice("backend", backend, BACKENDS)
    identity, (clip, shift) = fingerprint(clip, seed, effort), on_the_floor(clip)
    target, done = Target.of(clip), list[Stretch]()
    kept = Checkpoints(checkpoints, identity)
    with one_blas_thread(), stage(f"Tracking {clip.name}", target.commands, progress) as shown:
        for number, (first, end) in enumerate(stretches.edges(target)):
            if (stretch := stretches.load(kept, number)) is None:
                start = done[-1].run.state(-1) if done else target.start()
                stretch = stretches.track_stretch(target, first, end, start, effort, seed, backend, shown)
                stretches.save(stretch, kept, number)
            done.append(stretch)
            shown.done = end
            miss = np.linalg.norm((stretch.run.qpos[-1] - target.qpos[end])[clip.robot.root[:3]])
            if len(stretch.gains) < end - first or miss > HOPELESS * nearness.BASE * clip.robot.size:
                break
        run = _joined([stretch.run for stretch in done])
        gains = np.concatenate([stretch.gains for stretch in done])
        if not len(gains):
            raise ValueError(
                f"The simulation of {clip.name} blows up at its first pose. Start the clip elsewhere."
            )
        shown.status = "trying perturbed plants"
        last = tracking_problem(target.part(first, end - first), run.state(-1))
        policy = as_policy(target, run, gains, quick_fitter(last, seed), seed)
        verdict = judge(clip, run.qpos, shift)
        report = cbo_plan.evaluate(policy.problem, policy, seed=seed) if verdict.success else None
        if report:
            verdict = dataclasses.replace(verdict, executes=report.share, execution=str(report))
        shown.status = verdict.outcome
    return Motion(
        clip, verdict, sum(stretch.rollouts for stretch in done), identity, gains, policy, report, run
    )


def fingerprint(clip: Clip, seed: int, effort: float) -> str:
    model = fingerprints.of_model(clip.robot.model)
    return fingerprints.digest([clip.qpos, clip.fps, clip.has_object, model, int(seed), float(effort)])


def _joined(runs: list[Run]) -> Run:
    states = (np.concatenate([runs[0][part][:1], *(run[part][1:] for run in runs)]) for part in range(4))
    return Run(*states, np.concatenate([run.commands for run in runs]))  # type: ignore[call-arg]
