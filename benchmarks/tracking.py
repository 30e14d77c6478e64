"""`python -m benchmarks.tracking CLIPS`: `cbo track` on a folder, against plain CEM for the same time.

The baseline is what one would write first: a receding window of joint targets around the clip's own, searched by the
cross-entropy method on `mujoco.batch`, on the model as given. It has no gains.
"""

import dataclasses
import math
import tempfile
import time
from pathlib import Path
from typing import Annotated

import mujoco
import numpy as np
import typer
from mujoco.batch import Batch

import cbo_track
from cbo_bench.console import print_table
from cbo_bench.speed.timing import machine
from cbo_bench.tracking import data_set
from cbo_bench.tracking.one_clip import Settings
from cbo_envs import splines
from cbo_envs.support import mujoco_log
from cbo_envs.support.runtime import num_threads
from cbo_track.method import weights
from cbo_track.method.execution import player_of
from cbo_track.method.target import Target, on_the_floor
from cbo_track.outputs.verdict import judge
from cbo_track.robots.robot import RATE

POPULATION, ELITES, SPREAD = 32, 6, 0.12
KNOTS, COMMANDS_A_KNOT, STRIDE = 7, 5, 10  # a window of 0.6 s, that moves on by 0.2 s


def plain_cem(clip: cbo_track.Clip, seconds: float) -> cbo_track.Verdict:
    clip, shift = on_the_floor(clip)
    target, model, rng, started = (
        Target.of(clip),
        clip.robot.model,
        np.random.default_rng(0),
        time.perf_counter(),
    )
    length, batch = (KNOTS - 1) * COMMANDS_A_KNOT, Batch(model, POPULATION, num_threads())
    spline = splines.weights(KNOTS, np.arange(length) / COMMANDS_A_KNOT, "linear")
    joints = model.jnt_qposadr[model.actuator_trnid[:, 0]]
    state, mean = target.start() | {"qacc_warmstart": np.zeros(model.nv)}, np.zeros((KNOTS, model.nu))
    rows: list[np.ndarray] = []
    windows = math.ceil(target.commands / STRIDE)
    for window in range(windows):
        part, spread, best = target.part(window * STRIDE, length), np.full(mean.shape, SPREAD), None
        while best is None or time.perf_counter() - started < seconds * (window + 1) / windows:
            knots = mean + spread * rng.normal(size=(POPULATION, *mean.shape))
            knots[0] = mean if best is None else best
            order = np.argsort(_costs(batch, part, state, part.qpos[1:, joints] + spline @ knots))
            best, mean = knots[order[0]], knots[order[:ELITES]].mean(axis=0)
            spread = (spread + knots[order[:ELITES]].std(axis=0)) / 2
        run = player_of(clip.robot, state).play((part.qpos[1:, joints] + spline @ best)[:STRIDE])
        if np.isnan(run.qpos).any():
            break
        rows += list(run.qpos[bool(rows) :])
        state, mean = run.state(-1), best[np.minimum(np.arange(KNOTS) + STRIDE // COMMANDS_A_KNOT, KNOTS - 1)]
        if np.linalg.norm((run.qpos[-1] - part.qpos[STRIDE])[clip.robot.root[:3]]) > 0.5:
            break
    return dataclasses.replace(judge(clip, np.array(rows[: target.commands + 1]), shift), executes=math.nan)


def _costs(batch: Batch, part: Target, state: dict[str, np.ndarray], commands: np.ndarray) -> np.ndarray:
    robot, total = part.robot, np.zeros(len(commands))
    places, bodies = robot.places(part.qpos), batch.bind("xpos")
    batch.reset(stage=mujoco.mjtStage.mjSTAGE_NONE)
    for field, value in state.items():
        batch.bind(field)[...] = value
    for row in range(commands.shape[1]):
        batch.bind("ctrl")[...] = commands[:, row]
        batch.step(nstep=robot.hold)
        total += weights.BODIES * np.sum((bodies[:, robot.bodies] - places[row + 1]) ** 2, axis=2).mean(
            axis=1
        )
        total += weights.JOINTS * np.sum(
            (batch.bind("qpos") - part.qpos[row + 1])[:, robot.joints] ** 2, axis=1
        )
        total += (batch.bind("qvel") - part.qvel[row + 1]) ** 2 @ weights.on_velocities(part)
    return np.nan_to_num(total, nan=np.inf)


def _row(label: str, verdicts: list[cbo_track.Verdict], pace: float) -> list[str]:
    tracked = [verdict for verdict in verdicts if verdict.tracked]
    figures = ["–"] * 6
    if tracked:
        bodies, joints, roughness, before, after = np.median(
            [(v.body_error, v.joint_error, v.roughness, v.slip_before, v.slip_after) for v in tracked], axis=0
        )
        executes = np.mean([verdict.executes for verdict in tracked])
        figures = [f"{100 * bodies:.1f} cm", f"{joints:.3f} rad", f"{roughness:.2f}"]
        figures += [
            f"{100 * before:.1f} → {100 * after:.1f} cm/s",
            "–" if np.isnan(executes) else f"{executes:.0%}",
        ]
    held = np.median([verdict.seconds if verdict.tracked else verdict.lost_at or 0 for verdict in verdicts])
    return [label, f"{len(tracked)} of {len(verdicts)}", f"{held:.1f} s", *figures[:5], f"{pace:.1f} s"]


def main(
    clips: Annotated[Path, typer.Argument(help="A folder of clips.")],
    robot: str = "unitree_g1",
    effort: float = 1.0,
    baseline_clips: Annotated[int | None, typer.Option(min=1, help="Run CEM on only the first few.")] = None,
    out: Annotated[Path | None, typer.Option(help="A new folder to keep the motions in.")] = None,
) -> None:
    if out is not None and out.exists():
        raise typer.BadParameter(f"{out} exists, and work that is resumed cannot be timed.")
    settings, started = Settings(robot, effort=effort), time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = data_set.track_folder(clips, out or Path(scratch), settings, progress=True)
    ours = {name: outcome for name, outcome in outcomes.items() if not isinstance(outcome, str)}
    if not ours:
        raise typer.BadParameter(f"No clip could be read. The first: {next(iter(outcomes.values()))}")
    pace = (time.perf_counter() - started) / sum(verdict.seconds for verdict in ours.values())
    files = data_set.clips_in(clips)
    with mujoco_log.quiet():
        plain = [
            plain_cem(settings.load_clip(files[name]), pace * ours[name].seconds)
            for name in sorted(ours)[:baseline_clips]
        ]
    header = (
        "Method",
        "Tracked",
        "Held for",
        "Bodies",
        "Joints",
        "Roughness",
        "Foot slip",
        "Executes",
        "Time a second",
    )
    rows = [_row("cbo track", list(ours.values()), pace), _row("Plain CEM", plain, pace)]
    print_table(f"Medians over clips at {RATE} Hz, on {machine()}", header, rows)


if __name__ == "__main__":
    typer.run(main)
