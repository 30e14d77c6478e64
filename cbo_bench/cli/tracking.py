"""`cbo track`: what it prints."""

import functools
import shlex
from pathlib import Path

import numpy as np

import cbo_track
from cbo_bench.console import print_table
from cbo_bench.tracking import data_set
from cbo_bench.tracking.data_set import Outcome
from cbo_bench.tracking.one_clip import Reading, Settings, stored_verdict
from cbo_common.progress import stage

EXAMPLE = "example"


def box_from(text: str | None) -> cbo_track.Box | None:
    if text is None:
        return None
    try:
        x, y, z, *others = map(float, text.replace(",", " ").split())
        if len(others) > 2:
            raise ValueError
    except ValueError:
        raise ValueError(
            f"--box takes three half-sizes in metres, and perhaps a mass and a friction, such as 0.15,0.15,0.17,0.6. "
            f"Got {text!r:.60}."
        ) from None
    return cbo_track.Box((x, y, z), *others)


def read_clip(source: Path, settings: Settings) -> cbo_track.Clip:
    if str(source) != EXAMPLE or source.exists():
        return settings.load_clip(source)
    if settings.reading != Reading():
        raise ValueError(
            "--fps, --start, --end and their like are for a clip's file. The example is tracked whole."
        )
    return cbo_track.example_clip(settings.load_robot())


def track_and_print(source: Path, out: Path | None, settings: Settings, scheduler: str | None) -> bool:
    """Returns whether every clip was read and tracked."""
    is_default, out = out is None, out or Path("runs", source.resolve().stem)
    if source.is_dir():
        outcomes = data_set.track_folder(
            source, out, settings, scheduler=scheduler, progress=True, may_rename=is_default
        )
        _print_data_set(outcomes, out)
        return all(not isinstance(outcome, str) and outcome.tracked for outcome in outcomes.values())
    if scheduler is not None:
        raise ValueError(
            "A cluster shares the clips of a folder, and this is one clip. Leave out --scheduler."
        )
    with stage("Reading the clip"):
        clip = read_clip(source, settings)
    job = settings.job(clip, source)
    out = job.choose_folder(out, may_differ=is_default)
    verdict = stored_verdict(out) or job.finish(out, functools.partial(settings.track, clip, progress=True))
    print(f"{clip.name}, {clip.seconds:.1f} s: {verdict}")
    if clip.robot.servos:
        kp, kd = (
            f"{min(gains):.3g} to {max(gains):.3g}" for gains in zip(*clip.robot.servos.values(), strict=True)
        )
        print(f"Its commands are targets for servos with kp {kp} and kd {kd}. The files state each joint's.")
    print(
        f"The motion is in {out}. To watch it, open {out / 'report.html'}, or: cbo view {shlex.quote(str(out))}"
    )
    return verdict.tracked


def _print_data_set(outcomes: dict[str, Outcome], out: Path) -> None:
    verdicts = {name: outcome for name, outcome in outcomes.items() if not isinstance(outcome, str)}
    figures = {name: verdict.figures() for name, verdict in verdicts.items()}
    columns = list(dict.fromkeys(column for of_clip in figures.values() for column in of_clip))
    rows = [
        [name, verdicts[name].outcome if name in verdicts else "failed"]
        + [figures.get(name, {}).get(column, "") for column in columns]
        for name in outcomes
    ]
    print_table("Clips", ["Clip", "Outcome", *columns], rows)
    for name, outcome in outcomes.items():
        if isinstance(outcome, str):
            print(f"{name} failed: {outcome}")
    tracked = [verdict for verdict in verdicts.values() if verdict.tracked]
    line = f"{len(tracked)} of {len(outcomes)} clips are tracked"
    if tracked:
        bodies, joints = np.median([(verdict.body_error, verdict.joint_error) for verdict in tracked], axis=0)
        line += f", with median errors of {100 * bodies:.1f} cm and {joints:.3f} rad"
        print(
            f"Executes, as for {next(name for name in verdicts if verdicts[name].tracked)}: {tracked[0].execution}"
        )
    print(f"{line}. The table is in {out / data_set.SUMMARY}.")
