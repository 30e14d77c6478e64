"""Our vector environments as Stable-Baselines3 wants them. Importing this needs that package."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv


class Sb3VecEnv(VecEnv):
    """`gym.make_vec(env_id, num_envs, **options)`, with the habits of a `VecEnv`."""

    def __init__(self, env_id: str, num_envs: int, **options: Any) -> None:
        self.envs: Any = gym.make_vec(env_id, num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **options)
        super().__init__(num_envs, self.envs.single_observation_space, self.envs.single_action_space)

    def reset(self) -> np.ndarray:
        observations, _ = self.envs.reset(seed=self._seeds)
        self._reset_seeds()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        infos = [_info_of(row, info) for row in range(self.num_envs)]
        for row, own in enumerate(infos):
            own["TimeLimit.truncated"] = bool(truncated[row] and not terminated[row])
            if "final_obs" in own:
                own["terminal_observation"] = own.pop("final_obs")
                own.update(own.pop("final_info"))
        return observations, rewards.astype(np.float32), terminated | truncated, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> list[Any]:
        return list(self.envs.render())

    def _members(self, indices: Any) -> list[Any]:
        return [self.envs.envs[row] for row in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(env, attr_name) for env in self._members(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for env in self._members(indices):
            setattr(env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        return [getattr(env, method_name)(*args, **kwargs) for env in self._members(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * len(self._members(indices))


def _info_of(row: int, info: dict[str, Any]) -> dict[str, Any]:
    """One environment's part of Gymnasium's vector info, in which `_key` says who has `key`."""
    return {
        key: _info_of(row, value) if isinstance(value, dict) else value.item(row)
        for key, value in info.items()
        if f"_{key}" in info and info[f"_{key}"][row]
    }
