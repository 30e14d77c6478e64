"""The folder of `cbo policy CLIP`: the best policy so far, and what is needed to go on."""

import shutil
from pathlib import Path
from typing import Any

import cbo_track
from cbo_bench.jobs import folders, records
from cbo_bench.tracking.one_clip import JobOnAClip, Settings
from cbo_common.progress import stage
from cbo_track import tracking
from cbo_track.learning import learning
from cbo_track.learning.learned import POLICY, RECORD

CHECKPOINTS = ".training"


def train_into(
    clip: cbo_track.Clip, settings: Settings, seconds: float, out: Path, may_rename: bool
) -> tuple[cbo_track.LearnedPolicy, Path]:
    """It goes on from what the folder holds. If that is other work and `may_rename`, a folder beside it is used."""
    learning.check_clip(clip)
    fingerprint = {"clip": tracking.fingerprint(clip, settings.seed, 1.0)}
    job = JobOnAClip(folders.ROBOT_POLICY, {"clip": clip.name, "robot": clip.robot.name}, fingerprint)
    out = job.choose_folder(out, may_rename)
    with job.hold(out):
        try:
            policy = cbo_track.learn(
                clip,
                max_seconds=seconds,
                seed=settings.seed,
                progress=True,
                checkpoints=out / CHECKPOINTS,
                callback=lambda best: best.save_files(out),
            )
        except learning.NoPlanError:
            shutil.rmtree(out / CHECKPOINTS)  # another seed may have the folder
            raise
        with stage("Judging the file on plain MuJoCo"):
            policy.save(out)
    return policy, out


def locate(source: Path, robot: str | None) -> tuple[Path, str, dict[str, Any]]:
    """The policy that a file or a folder stands for, its robot, and its verdict if it has one."""
    file = source / POLICY if source.is_dir() else source
    if not file.is_file():
        raise FileNotFoundError(f"No policy at {file}{', yet' if source.is_dir() else ''}.")
    verdict, request = (
        records.read_json(path) if file.name == POLICY and path.is_file() else {}
        for path in (file.with_name(RECORD), file.parent / folders.ROBOT_POLICY.markers[0])
    )
    if not (robot := robot or verdict.get("robot") or request.get("robot")):
        raise ValueError(
            f"{file} does not say which model it is for. Add --robot, such as --robot unitree_g1."
        )
    return file, str(robot), verdict


def is_policy(source: Path) -> bool:
    return source.suffix.lower() == ".onnx" or folders.kind_of(source) is folders.ROBOT_POLICY
