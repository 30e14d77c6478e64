"""A task as a Gymnasium environment."""

import copy
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.backends.simulator import take
from cbo_envs.core.task import State, Task
from cbo_envs.envs.display import RENDER_MODES, Display, checked_mode
from cbo_envs.envs.episodes import Episodes, spaces, stepping_task
from cbo_envs.envs.snapshot import Past, Snapshot


class TaskEnv(gym.Env[np.ndarray, np.ndarray]):
    """One step plays one knot. The reward is minus its cost, and the last step carries the terminal cost.

    Actions are applied as given, never clipped. An episode that diverges ends with a large, finite cost.

    Args:
        randomize: a `Randomization`, or a dict of its fields. Each reset draws a new plant.
        truncate: report the end of the horizon as a truncation. By default if `termination_cost` is 0.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        task: str | Task,
        backend: str = "auto",
        render_mode: str | None = None,
        width: int = 480,
        height: int = 480,
        randomize: Any = None,
        truncate: bool | None = None,
        **options: Any,
    ) -> None:
        self.task = stepping_task(task, options)
        self._episodes = Episodes(self.task, backend, 1, randomize, truncate)
        self.backend = self._episodes.backend
        self.observation_space, self.action_space = spaces(self.task)
        self._display = Display(self.task, width, height)
        self._trail: list[State] = []  # the episode's states so far, if it is rendered
        self.render_mode = checked_mode(render_mode, RENDER_MODES)
        self.metadata = self.metadata | {"render_fps": self._display.fps}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._episodes.reset(np.arange(1), [self.np_random])
        self._record()
        return self._episodes.observations()[0], {}

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._episodes.require_reset("step")
        if self._episodes.ended[0]:
            raise gym.error.ResetNeeded("The episode has ended. Call reset() before step().")
        outcome = self._episodes.step(checks.finite_array("action", action, (self.task.nu,))[None])
        info: dict[str, Any] = {
            key: {name: values.item() for name, values in group.items()}
            for key, group in outcome.info.items()
        }
        ended, truncated = outcome.ended.item(), outcome.truncated.item()
        if ended:
            info |= {key: flags.item() for key, flags in outcome.ending.items()}
        self._record()
        return (
            self._episodes.observations()[0],
            -outcome.costs.item(),
            ended and not truncated,
            truncated,
            info,
        )

    def rollout_cost(self, plans: ArrayLike) -> Any:
        """The costs `(N,)` of finishing the episode with each plan. The environment does not change.

        Plans hold the knots that are left, or all `num_knots`, of which those already played are ignored.
        """
        return self._episodes.rollout_cost(0, plans)

    @property
    def state(self) -> State:
        """A copy of the task's true state, as `Problem.starting_at` takes it."""
        self._episodes.require_reset("state")
        return copy.deepcopy(take(self._episodes.states, 0))

    def set_mocap(self, name: str, position: ArrayLike) -> None:
        """Move a mocap body, such as a goal, until the next reset."""
        self._episodes.set_mocap(name, checks.finite_array("position", position, (3,)))

    def snapshot(self) -> Snapshot:
        """A value that `restore` returns to, any number of times."""
        return copy.deepcopy(Snapshot(self._episodes, [self._own_past()]))

    def restore(self, snapshot: Snapshot) -> None:
        self._episodes, (past,) = snapshot.unpack(self._episodes)
        self._return_to(past)

    def _own_past(self) -> Past:
        return Past(self._np_random, self._np_random_seed, self._trail)

    def _return_to(self, past: Past) -> None:
        self._np_random, self._np_random_seed, self._trail = past

    def _record(self) -> None:
        """Note the state after a reset or a step."""
        if self.render_mode:
            episodes = self._episodes
            self._trail[episodes.knots[0] :] = [copy.deepcopy(take(episodes.states, 0))]
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        if not self.render_mode:
            warnings.warn("render() draws nothing without a render_mode. Pass one to gym.make.", stacklevel=2)
            return None
        self._episodes.require_reset("render")
        paint = self._display.show if self.render_mode == "human" else self._display.draw
        return paint(take(self._episodes.states, 0), self._trail)

    def close(self) -> None:
        self._display.close()
