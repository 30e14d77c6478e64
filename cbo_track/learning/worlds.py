"""The episodes in which a policy learns to follow a reference: where they begin, and when the robot has fallen."""

import numpy as np

from cbo_envs.closed_loop.turns import position_change
from cbo_plan.learning.ppo import Seen
from cbo_track.learning import inputs
from cbo_track.learning.plants import LanePlants, Models
from cbo_track.learning.sensing import Sensing, State
from cbo_track.robots.robot import RATE

STANDING = 3 * RATE  # frames after the motion's end, for which an episode goes on
# Shares of the episodes, by where they begin. The others do so anywhere.
AT_THE_START, BEFORE_FALLS = 0.05, 0.5
DROP = 0.05  # metres, from which a robot may be set down at the start
LOW, TILT, YAW = 0.14, 0.7, 1.2  # errors that end an episode: in sizes of the robot, and in radians


class TrackingWorlds:
    """With `whole_runs`, every episode begins at the start."""

    push = 1.0  # a factor on the pushes
    jerk_price = 1.0  # on the mean square change of an action

    def __init__(
        self,
        sensing: Sensing,
        models: Models,
        count: int,
        rng: np.random.Generator,
        *,
        whole_runs: bool = False,
    ) -> None:
        self._sensing, self._rng, self._whole_runs = sensing, rng, whole_runs
        self._reference = reference = sensing.reference
        self._plants = LanePlants(reference, models, count, rng)
        self._actions, self._offsets = np.zeros((2, count, len(reference.joints)), np.float32)
        self._clock, self._falls = np.zeros(count, np.int32), np.ones(len(reference.qpos) + STANDING)
        self._look(self._actions, np.ones(count, bool))

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        commands = self._reference.commands[self.seen.phase] + inputs.CORRECTION * actions
        is_sound = self._plants.step(commands, self.push)
        self._clock += 1
        fell = is_sound & self._has_fallen()
        cut_off = ~fell & (~is_sound | (self._clock == len(self._falls) - 1))
        self._falls *= 0.998
        np.add.at(self._falls, self._clock[fell], 1)
        change = actions - self._actions
        rewards = (
            self._look(actions, fell | cut_off)
            - self.jerk_price * np.einsum("ni,ni->n", change, change) / change.shape[1]
        )
        return np.where(is_sound, rewards, 0), fell, cut_off

    def advice(self) -> np.ndarray:
        """The actions of the plan's gains, given the exact state but for the base's place."""
        reference, state, frames = self._reference, self._plants.state, self.seen.phase
        moves = position_change(reference.robot.model, reference.qpos[frames], state["qpos"])
        moves[:, reference.robot.root_dofs[:2]] = 0
        errors = np.hstack([moves, state["qvel"] - reference.qvel[frames]], dtype=np.float32)
        return np.clip(-(reference.gains[frames] @ errors[..., None])[..., 0] / inputs.CORRECTION, -3, 3)

    def _frames(self) -> np.ndarray:
        return np.minimum(self._clock, len(self._reference.qpos) - 1)

    def _has_fallen(self) -> np.ndarray:
        reference, frames, (places, turns) = self._reference, self._frames(), self._plants.poses
        wanted = reference.anchor_turns[frames]
        heights = reference.bodies["body_pos"][frames, reference.anchor - 1, 2]
        is_tilted = np.einsum("ni,ni->n", turns[:, 2], wanted[:, 2]) < np.cos(TILT)
        has_turned = np.einsum("ni,ni->n", turns[..., 0], wanted[..., 0]) < np.cos(YAW)
        return is_tilted | has_turned | (np.abs(places[:, 0, 2] - heights) > LOW * reference.robot.size)

    def _look(self, actions: np.ndarray, is_over: np.ndarray) -> np.ndarray:
        """Restart the episodes that are over, and set `seen`. Returns the rewards for the step that was made."""
        plants, reached = self._plants, self._frames()
        qpos, qvel = (plants.state[field].astype(np.float32) for field in ("qpos", "qvel"))
        state = State(qpos, qvel, *plants.poses, reached)
        if is_over.any():
            self._restart(np.flatnonzero(is_over))
        frames, noise = self._frames(), self._rng.random((len(actions), self._sensing.sensors), np.float32)
        hidden = np.column_stack([plants.traits, 3 * plants.lateness - 1.5])
        rewards, actor, critic = self._sensing(state, actions, is_over, frames, noise, self._offsets, hidden)
        self.seen, self._actions = Seen(actor, critic, frames), np.where(is_over[:, None], 0, actions)
        return rewards

    def _restart(self, rows: np.ndarray) -> None:
        reference, rng = self._reference, self._rng
        before_falls = np.convolve(self._falls, np.ones(RATE))[RATE - 1 : -RATE]
        shares = np.cumsum(
            (1 - BEFORE_FALLS) / len(before_falls) + BEFORE_FALLS * before_falls / before_falls.sum()
        )
        is_later = rng.random(len(rows)) > (1 if self._whole_runs else AT_THE_START)
        self._clock[rows] = is_later * np.searchsorted(shares, shares[-1] * rng.random(len(rows)))
        frames = self._frames()[rows]
        qpos = reference.qpos[frames]
        qpos[:, reference.robot.root[2]] += ~is_later * DROP * rng.random(len(rows)) ** 2
        self._plants.start(rows, qpos, reference.qvel[frames], reference.commands[frames])
        self._offsets[rows] = rng.uniform(-1, 1, self._offsets[rows].shape)
