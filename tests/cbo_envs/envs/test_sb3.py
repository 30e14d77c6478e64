"""The adapter for Stable-Baselines3, over a stand-in for its base class."""

import runpy
import sys
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest


class VecEnv:
    def __init__(self, num_envs, observation_space, action_space):
        self.num_envs = num_envs
        self._reset_seeds()

    def _reset_seeds(self):
        self._seeds = list(range(self.num_envs))


def test_each_info_is_that_of_a_single_environment(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3.common.vec_env", SimpleNamespace(VecEnv=VecEnv))
    name, options = "cbo_envs:cbo/Tunnel-v0", {"horizon": 1.0, "num_knots": 4}
    batch = runpy.run_module("cbo_envs.envs.sb3")["Sb3VecEnv"](name, 2, **options)
    single = gym.make(name, **options)
    batch.reset()
    single.reset(seed=1)
    for _ in range(4):
        batch.step_async(np.ones((2, 2), np.float32))
        info = batch.step_wait()[3][1]
        observation, _, terminated, _, expected = single.step(np.ones(2, np.float32))
        assert info.pop("cost_terms") == pytest.approx(expected.pop("cost_terms"))
        if terminated:
            assert info.pop("terminal_observation") == pytest.approx(observation)
        assert info == expected | {"TimeLimit.truncated": False}
    assert info["diverged"] is False
