"""Many episodes of a task in one batched simulation."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.core.task import State, Task
from cbo_envs.envs.display import RENDER_MODES, Display, checked_mode
from cbo_envs.envs.episodes import Episodes, spaces, stepping_task
from cbo_envs.envs.single import TaskEnv
from cbo_envs.envs.snapshot import Snapshot
from cbo_envs.splines import plan_array

MAX_ENVS = 1_000_000
LIST_MODE = "rgb_array_list"


class TaskVectorEnv(gym.vector.VectorEnv):
    """What `gym.make_vec` gives. It equals a `SyncVectorEnv` of `TaskEnv`s, step for step.

    Attributes:
        envs: each row as a single environment, which `call`, `get_attr` and `set_attr` go through.
    """

    metadata = {"render_modes": list(RENDER_MODES), "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        task: str | Task,
        num_envs: int = 1,
        backend: str = "auto",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        width: int = 480,
        height: int = 480,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,  # `gym.make` takes it; no checker wraps a batch
        randomize: Any = None,
        truncate: bool | None = None,
        **options: Any,
    ) -> None:
        self.task = stepping_task(task, options)
        self.num_envs = checks.whole("num_envs", num_envs, maximum=MAX_ENVS)
        self.max_episode_steps = None
        if max_episode_steps not in (None, -1):  # -1 is Gymnasium's "no limit"
            self.max_episode_steps = checks.whole("max_episode_steps", max_episode_steps)
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.choice("autoreset_mode", autoreset_mode, (mode.value for mode in AutoresetMode))
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self._episodes = Episodes(self.task, backend, self.num_envs, randomize, truncate)
        self.backend = self._episodes.backend
        self.single_observation_space, self.single_action_space = spaces(self.task)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._display = Display(self.task, width, height)
        self.render_mode = checked_mode(render_mode, (*RENDER_MODES, LIST_MODE))
        self.metadata = {
            "render_modes": [*RENDER_MODES, LIST_MODE] if render_mode == LIST_MODE else list(RENDER_MODES),
            "render_fps": self._display.fps,
            "autoreset_mode": self.autoreset_mode,
        }
        self.envs = [Member(self, row) for row in range(self.num_envs)]

    @property  # type: ignore[misc]
    def np_random(self) -> tuple[np.random.Generator, ...]:  # type: ignore[override]
        return self.get_attr("np_random")

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.get_attr("np_random_seed")

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset all, or those in `options["reset_mask"]`. One seed `s` gives `s`, `s + 1`, and so on."""
        count = self.num_envs
        if seed is None or isinstance(seed, int | np.integer):
            seed = [None if seed is None else seed + row for row in range(count)]
        if len(seed) != count:
            raise ValueError(f"seed must be one number or a list of {count}, got {len(seed)}.")
        mask = np.asarray((options or {}).get("reset_mask", np.ones(count, bool)))
        if mask.shape != (count,) or mask.dtype != bool or not mask.any():
            raise ValueError(
                f"reset_mask must hold {count} booleans, one or more of them true, got {mask!r}."
            )
        if not mask.all():
            self._episodes.require_reset("a partial reset")
        for row in np.flatnonzero(mask).tolist():
            row_seed = seed[row]
            if row_seed is not None:
                self.envs[row].reseed(int(row_seed))
        self._reset_rows(mask)
        self._record(mask)
        return self._episodes.observations(), {}

    def _reset_rows(self, mask: np.ndarray) -> None:
        rows = np.flatnonzero(mask)
        if len(rows):
            self._episodes.reset(rows, [self.envs[row].np_random for row in rows])

    def _record(self, mask: np.ndarray) -> None:
        if self.render_mode:
            for row in np.flatnonzero(mask):
                self.envs[row]._record()

    def _out_of_steps(self) -> np.ndarray:
        return self._episodes.knots >= (self.max_episode_steps or np.inf)

    def step(
        self, actions: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        episodes = self._episodes
        episodes.require_reset("step")
        waiting = episodes.ended | self._out_of_steps()
        if waiting.any() and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"Environments {np.flatnonzero(waiting).tolist()} have ended and autoreset is disabled. "
                "Call reset(options={'reset_mask': ...})."
            )
        actions = checks.finite_array("actions", actions, (self.num_envs, self.task.nu))
        episodes.ended |= waiting
        outcome = episodes.step(actions)
        self._reset_rows(waiting)

        terms, ending = outcome.info, outcome.ending
        terminated = outcome.ended & ~outcome.truncated
        truncated = self._out_of_steps() | outcome.truncated
        ended = terminated | truncated
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None, object)
            for row, observation in zip(np.flatnonzero(ended), episodes.observations()[ended], strict=True):
                final[row] = observation
            info = _masked(terms, ~ended) | _masked({"final_obs": final, "final_info": terms}, ended)
            info["final_info"] |= _masked(ending, outcome.ended)
            self._reset_rows(ended)
        else:
            info = _masked(terms, ~waiting) | _masked(ending, outcome.ended)
        self._record(np.ones(self.num_envs, bool))
        return episodes.observations(), 0 - outcome.costs, terminated, truncated, info

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each environment's result of the method `name`, or its attribute of that name."""
        found = (getattr(env, name) for env in self.envs)
        return tuple(value(*args, **kwargs) if callable(value) else value for value in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Give each environment its item of a list or a tuple, or all of them any other value."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"values must be one value or a list of {self.num_envs}, got {len(values)}.")
        for env, value in zip(self.envs, values, strict=True):
            setattr(env, name, value)

    def rollout_cost(self, plans: ArrayLike) -> np.ndarray:
        """Costs `(num_envs, N)` from each environment's state, which does not change.

        `plans` is one batch for all, `(N, knots, nu)`, or one for each, `(num_envs, N, knots, nu)`.
        See `TaskEnv.rollout_cost` for `knots`.
        """
        array = plan_array("plans", plans)
        if array.ndim == 4 and len(array) != self.num_envs:
            raise ValueError(f"plans must have shape ({self.num_envs}, N, knots, nu), got {array.shape}.")
        batches = list(array) if array.ndim == 4 else [array] * self.num_envs
        return np.stack([self._episodes.rollout_cost(row, batch) for row, batch in enumerate(batches)])

    def set_mocap(self, name: str, positions: ArrayLike) -> None:
        """Move a mocap body to positions `(num_envs, 3)`, until each environment's next reset."""
        self._episodes.set_mocap(name, checks.finite_array("positions", positions, (self.num_envs, 3)))

    def snapshot(self) -> Snapshot:
        """A value that `restore` returns to, any number of times."""
        return copy.deepcopy(Snapshot(self._episodes, [env._own_past() for env in self.envs]))

    def restore(self, snapshot: Snapshot) -> None:
        self._episodes, pasts = snapshot.unpack(self._episodes)
        for env, past in zip(self.envs, pasts, strict=True):
            env._return_to(past)

    def render(self) -> Any:
        return self.call("render")

    def close_extras(self, **kwargs: Any) -> None:
        self._display.close()


class Member(TaskEnv):
    """One row of a vector environment, as a single one.

    It owns its generator and its trail. Its episode is a view, so what changes here changes in the batch.
    """

    def __init__(self, batch: TaskVectorEnv, row: int) -> None:
        self._batch, self._row = batch, row
        self.task, self.backend, self._display = batch.task, batch.backend, batch._display
        self.observation_space, self.action_space = batch.single_observation_space, batch.single_action_space
        self.render_mode, self.metadata = batch.render_mode, batch.metadata
        self._trail: list[State] = []
        self._handed_out = 0  # of the trail, in LIST_MODE

    @property
    def _episodes(self) -> Episodes:
        return self._batch._episodes.view(self._row)

    @_episodes.setter
    def _episodes(self, episodes: Episodes) -> None:
        self._episodes.overwrite(episodes)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """What `gym.make` takes to build this environment alone."""
        spec = self._batch.spec
        if spec is None:
            return None
        vector_only = ("num_envs", "vectorization_mode", "autoreset_mode", "max_episode_steps")
        kwargs = {key: value for key, value in spec.kwargs.items() if key not in vector_only}
        unchecked = bool(kwargs.pop("disable_env_checker", spec.disable_env_checker))
        return dataclasses.replace(
            spec,
            kwargs=kwargs,
            max_episode_steps=self._batch.max_episode_steps,
            disable_env_checker=unchecked,
        )

    def reseed(self, seed: int) -> None:
        gym.Env.reset(self, seed=seed)

    def _record(self) -> None:
        super()._record()
        self._handed_out = min(self._handed_out, max(len(self._trail) - 1, 0))

    def render(self) -> Any:
        if self.render_mode == LIST_MODE:
            first, self._handed_out, trail = self._handed_out, len(self._trail), self._trail
            return [self._display.draw(trail[knot], trail[: knot + 1]) for knot in range(first, len(trail))]
        if self.render_mode == "human" and self._row:
            return None  # the one window shows the first episode
        return super().render()


def _masked(values: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Gymnasium's form of vector info: `_key` beside each `key`, and nothing if no environment has it."""
    if not mask.any():
        return {}
    info: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            info[key] = _masked(value, mask)
        else:
            info[key] = value if value.dtype == object else np.where(mask, value, np.zeros_like(value))
        info[f"_{key}"] = mask.copy()
    return info
