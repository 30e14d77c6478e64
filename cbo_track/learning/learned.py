"""A policy that `learn` has trained, and the folder that it is kept in."""

import dataclasses
import functools
import json
import os
from pathlib import Path

import numpy as np

from cbo_common.files import replacing, write_atomically
from cbo_plan.learning.networks import Network
from cbo_track.clips.clip import Clip
from cbo_track.learning import exporting
from cbo_track.learning.judging import PolicyVerdict, judge_policy
from cbo_track.learning.onnx_policy import OnnxPolicy
from cbo_track.learning.reference import Reference
from cbo_track.outputs.page import save_page
from cbo_track.robots.robot import RATE

FORMAT = 1
POLICY, RECORD, ISAAC = "policy.onnx", "verdict.json", "isaac-order"


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedPolicy:
    """
    Attributes:
        clip: with the steps before and after it, at 50 frames a second. `own` are the frames that were given.
        steps, seconds, cpu_seconds: of the training so far. A step is one command on one plant.
    """

    clip: Clip
    own: slice
    _reference: Reference = dataclasses.field(repr=False)
    _network: Network = dataclasses.field(repr=False)
    seed: int
    steps: int
    seconds: float
    cpu_seconds: float

    @functools.cached_property
    def onnx(self) -> bytes:
        """The content of `policy.onnx`."""
        return exporting.to_onnx(self._reference, self._network, self.clip.name, *self._models_order)

    @functools.cached_property
    def verdict(self) -> PolicyVerdict:
        """Of that content, on plants that the training has not seen. It takes some seconds."""
        frames = np.arange(len(self.clip.qpos))[self.own]
        policy = OnnxPolicy(self.onnx, self.clip.robot, self.clip.name)
        return judge_policy(policy, (frames, self.clip.qpos[frames]), seed=self.seed)

    @property
    def _models_order(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.clip.robot.model.nu), np.arange(len(self.clip.robot.bodies))

    def save_files(self, folder: Path) -> None:
        """Only what robots load. Any verdict there is then of another policy, and goes."""
        for name in (RECORD, "report.html"):
            (folder / name).unlink(missing_ok=True)
        orders = {folder: self._models_order, folder / ISAAC: exporting.breadth_first(self._reference)}
        for place, order in orders.items():
            write_atomically(
                place / POLICY, exporting.to_onnx(self._reference, self._network, self.clip.name, *order)
            )
            with replacing(place / "motion.npz") as partial:
                np.savez(
                    partial,
                    allow_pickle=False,
                    fps=[RATE],
                    **exporting.motion_tables(self._reference, *order),
                )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """The verdict comes last, so a folder that has one is whole."""
        folder, robot = Path(folder).expanduser(), self.clip.robot
        if (folder / RECORD).exists() and not (folder / POLICY).exists():
            raise ValueError(f"{folder} holds other work, whose {RECORD} would be lost. Use another folder.")
        self.save_files(folder)
        verdict = self.verdict
        save_page(
            folder / "report.html",
            verdict.clip(self.clip.name),
            verdict.run,
            verdict,
            verdict.test,
            verdict.calm,
        )
        record = {"format": FORMAT, "clip": self.clip.name, "robot": robot.name, "seed": self.seed}
        record |= {
            "steps": self.steps,
            "seconds": self.seconds,
            "cpu_seconds": self.cpu_seconds,
            "clip_frames": [self.own.start, self.own.stop],
        }
        write_atomically(folder / RECORD, json.dumps(record | verdict.record(), indent=1) + "\n")
