"""A tracked motion, and the folder that it is kept in."""

import dataclasses
import functools
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

import cbo_plan
from cbo_common.files import read_text, write_atomically
from cbo_envs import Trajectory
from cbo_plan.feedback.ilqr import Run
from cbo_track.clips.clip import Clip
from cbo_track.outputs import files
from cbo_track.outputs.page import save_page
from cbo_track.outputs.verdict import Verdict, criteria

FORMAT = 2
RECORD = "verdict.json"
FILES = ("trajectory.npz", "motion.npz", "motion.csv", "report.html", RECORD)
_EXECUTION_IN_FORMAT_1 = "Its 20 plants had masses ±10% and friction ±20%, but exact sensors and no delay."


@dataclasses.dataclass(frozen=True, eq=False)
class Motion:
    """What `track` returns. A motion that lost its clip may end before the clip does.

    Attributes:
        clip: as it was tracked, on the floor.
        qpos, qvel: the state at the start of each command, 50 a second, and at the end.
        commands, gains: `commands[k] - gains[k] @ error` keeps a plant on the motion.
        policy: the same with `act`, and with a balance after the end if it `holds_the_end`.
        report: how that fares under a robot's conditions, if the clip is tracked.
        rollouts: those of a stretch of the clip, summed over the stretches.
        fingerprint: of the clip, the robot and the settings.
    """

    clip: Clip
    verdict: Verdict
    rollouts: int
    fingerprint: str
    gains: np.ndarray = dataclasses.field(repr=False)
    policy: cbo_plan.Policy = dataclasses.field(repr=False)
    report: cbo_plan.Report | None = dataclasses.field(repr=False)
    _run: Run = dataclasses.field(repr=False)

    @property
    def qpos(self) -> np.ndarray:
        return self._run.qpos

    @property
    def qvel(self) -> np.ndarray:
        return self._run.qvel

    @property
    def commands(self) -> np.ndarray:
        return self._run.commands

    @functools.cached_property
    def trajectory(self) -> Trajectory:
        """As an export, with a row for each physics step."""
        return files.as_trajectory(self.clip, self._run, self.policy.feedback)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `FILES`. The verdict comes last, so a folder that has one is whole."""
        folder, robot = Path(folder).expanduser(), self.clip.robot
        (folder / RECORD).unlink(missing_ok=True)
        self.trajectory.save(folder / "trajectory.npz")
        files.save_for_mjlab(folder / "motion.npz", robot, self._run, has_object=self.clip.has_object)
        files.save_for_unitree(folder / "motion.csv", robot, self.trajectory)
        save_page(
            folder / "report.html", self.clip, self.qpos, self.verdict, criteria(self.clip), self.report
        )
        record = {
            "format": FORMAT,
            "clip": self.clip.name,
            "robot": robot.name,
            "outcome": self.verdict.outcome,
        }
        record |= {"success": self.verdict.success, "tracked": self.verdict.tracked} | dataclasses.asdict(
            self.verdict
        )
        record |= {"box": robot.box and dataclasses.asdict(robot.box), "servos": robot.servos}
        record |= {"holds_the_end": self.policy.holds_the_end}
        record["joints"] = self.report.joints_as_data() if self.report else {}
        record |= {"rollouts": self.rollouts, "fingerprint": self.fingerprint}
        write_atomically(folder / RECORD, json.dumps(record, indent=1) + "\n")


def read_record(folder: Path) -> tuple[Verdict, dict[str, Any]]:
    """A saved motion's verdict, and all that stands beside it."""
    try:
        record = json.loads(read_text(folder / RECORD, 10**6))
        if record["format"] > FORMAT:
            raise ValueError(f"it has format {record['format']}, of a later release.")
        if record["format"] == 1:
            record |= {"why": None if record["outcome"].startswith("tracked") else record["outcome"]}
            record |= {"execution": _EXECUTION_IN_FORMAT_1}
        return Verdict(**{field.name: record[field.name] for field in dataclasses.fields(Verdict)}), record
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"Cannot read {folder / RECORD}: {error}") from None
