"""Notices when the lanes leave most of a batch to C MuJoCo, so that a search does not go on paying for both.

It counts rollouts and reads no clock, so a search switches at the same batch on every run.
"""

import warnings

import numpy as np

LEAST_ROLLOUTS = 16  # in a batch that is judged
FIRST_PAUSE = 16  # rollouts on C alone for each one of a lost batch. So trying again costs under a tenth


class Overflow:
    """What a problem and its copies have seen. Without `may_switch` it only warns."""

    def __init__(self, *, may_switch: bool) -> None:
        self.may_switch = may_switch
        self.reset()

    def reset(self) -> None:
        self.reason: str | None = None  # why the lanes are paused, or were at the last batch
        self._pause, self._left, self._has_warned = FIRST_PAUSE, 0, False

    def takes(self, rollouts: int) -> bool:
        """Whether this batch goes straight to C MuJoCo."""
        is_paused = self._left > 0
        self._left -= rollouts * is_paused
        return is_paused

    def note(self, task_name: str, costs: np.ndarray, rescored: int) -> None:
        """Judge a batch that went to the lanes. Rollouts that diverge on C too are no sign of crowding."""
        if costs.size < LEAST_ROLLOUTS:
            return
        if rescored - np.isinf(costs).sum() <= costs.size / 2:
            self.reason, self._pause = None, FIRST_PAUSE
            return
        text = (
            f"Most rollouts of {task_name} have more contacts than the SIMD lanes hold, or applied forces, and were "
            "made again on C MuJoCo. "
        )
        if self.may_switch:
            self.reason = text + "Switched to it; the lanes are tried again now and then."
            self._left, self._pause = self._pause * costs.size, 2 * self._pause
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(self.reason or text + "backend='mujoco' is quicker for it.", stacklevel=5)
