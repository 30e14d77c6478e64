"""What `evaluate` returns."""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np

from cbo_envs import Randomization
from cbo_envs.core.task import State


class Failure(NamedTuple):
    plant: int
    time: float  # seconds from the start
    reason: str

    def __str__(self) -> str:
        return f"plant {self.plant} at {self.time:.2f} s: {self.reason}"


class JointReport(NamedTuple):
    """The worst of all plants, each up to its failure. The torques are NaN for a joint whose actuator is not linear."""

    torque: float  # that was asked, before any limit
    limit: float
    saturated: float  # seconds
    top_speed: float
    command_step: float  # from one command to the next, in the control's unit


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """
    Attributes:
        costs: the task's on each plant, over its horizon.
        joints: those that an actuator drives, by name.
        conditions: how the plants differed from the model.
        test: what a success means, in words.
        needs_whole_state: whether the controller was given the base's position and velocity, which no robot measures.
        first_run: the first plant's `time`, `qpos`, `qvel`, `act` and `ctrl` at each of its physics steps.
    """

    trials: int
    failures: list[Failure]
    costs: np.ndarray
    joints: dict[str, JointReport]
    conditions: Randomization
    test: str
    needs_whole_state: bool
    first_run: State

    @property
    def successes(self) -> int:
        return self.trials - len(self.failures)

    @property
    def share(self) -> float:
        return self.successes / self.trials

    def joints_as_data(self) -> dict[str, dict[str, float | None]]:
        """For JSON, which has neither NaN nor infinity."""
        return {
            name: {key: value if np.isfinite(value) else None for key, value in joint._asdict().items()}
            for name, joint in self.joints.items()
        }

    def why(self) -> str:
        """The failures, by their reason."""
        times = collections.defaultdict(list)
        for failure in self.failures:
            times[failure.reason].append(failure.time)
        return " ".join(
            f"On {len(own)}, {reason}, first at {min(own):.2f} s." for reason, own in times.items()
        )

    def __str__(self) -> str:
        needs = " The controller needs the whole state." if self.needs_whole_state else ""
        outcome = f"{self.successes} of {self.trials} plants {self.test}, with {self.conditions.in_words()}."
        return f"{outcome}{needs} {self.why()}".strip()

    def __repr__(self) -> str:
        return f"<Report: {self}>"
