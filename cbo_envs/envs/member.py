"""One row of a vector environment, seen as a single environment."""

import dataclasses
from typing import Any, Protocol

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from cbo_envs.core.task import State, Task
from cbo_envs.envs.display import Display
from cbo_envs.envs.episodes import Episodes
from cbo_envs.envs.single import TaskEnv

LIST_MODE = "rgb_array_list"


class Batch(Protocol):
    """What a member needs of its vector environment."""

    task: Task
    backend: str
    metadata: dict[str, Any]
    render_mode: str | None
    spec: EnvSpec | None
    max_episode_steps: int | None
    single_observation_space: Any
    single_action_space: Any
    _episodes: Episodes
    _display: Display


class Member(TaskEnv):
    """It owns its generator and its trail. Its episode is a view, so what changes here changes in the batch."""

    def __init__(self, batch: Batch, row: int) -> None:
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
