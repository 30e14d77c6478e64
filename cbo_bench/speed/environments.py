"""Our environments against what one would write with MuJoCo and Gymnasium alone."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

import cbo_envs
from cbo_bench.speed.gymnasium_tasks import gymnasium_task
from cbo_bench.speed.rollouts import bare_batch, random_plans
from cbo_bench.speed.timing import Figure, Work, speedup
from cbo_envs.envs.single import TaskEnv
from cbo_envs.envs.vector import TaskVectorEnv

COUNT, GYMNASIUM_STEPS = 256, 100


class _PlainEnv(gym.Env[np.ndarray, np.ndarray]):
    """Only `mj_step` and an observation: no cost and no checks."""

    def __init__(self, task: Any) -> None:
        self._model, self._steps = task.untuned_model(), task.steps_per_knot
        self._data = mujoco.MjData(self._model)
        self.action_space = gym.spaces.Box(-np.inf, np.inf, (task.nu,))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self._observe().shape, np.float64)

    def _observe(self) -> np.ndarray:
        return np.concatenate([self._data.qpos, self._data.qvel])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        mujoco.mj_resetData(self._model, self._data)
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._data.ctrl = action
        mujoco.mj_step(self._model, self._data, self._steps)
        return self._observe(), 0.0, False, False, {}


def _episode(env: Any, actions: np.ndarray) -> Work:
    """A whole episode of a single or a vector environment, reset included."""

    def play() -> None:
        env.reset(seed=0)
        for action in actions:
            env.step(action)

    return Work(play, actions[..., 0].size)


def _random_steps(env: Any) -> Work:
    """With the resets that they lead to."""
    actions = np.random.default_rng(0).uniform(-1, 1, (GYMNASIUM_STEPS, *env.action_space.shape))
    env.reset(seed=0)

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if action.ndim == 1 and (terminated or truncated):
                env.reset()

    return Work(play, actions[..., 0].size)


def _beside_gymnasium(env_id: str, repeats: int) -> Iterator[Figure]:
    task = gymnasium_task(env_id)
    yield speedup(
        f"one {env_id} / Gymnasium's",
        _random_steps(TaskEnv(task)),
        _random_steps(gym.make(env_id)),
        repeats,
        "steps",
    )
    ours, theirs = TaskVectorEnv(task, 64, "simd32"), gym.make_vec(env_id, 64, "sync")
    yield speedup(
        f"64 × {env_id} on simd32 / its SyncVectorEnv",
        _random_steps(ours),
        _random_steps(theirs),
        repeats,
        "steps",
    )


def environments(repeats: int) -> Iterator[Figure]:
    for env_id in ("Hopper-v5", "HalfCheetah-v5"):
        yield from _beside_gymnasium(env_id, repeats)
    for name in ("double-cartpole", "g1-humanoid"):
        problem, env_id = cbo_envs.make_problem(name), cbo_envs.listings()[name].env_id
        actions = random_plans(problem, COUNT).swapaxes(0, 1)
        ours, title = _episode(gym.make_vec(env_id, num_envs=COUNT), actions), f"{COUNT} × {env_id}"
        threaded = Work(bare_batch(problem, COUNT).call, ours.items)
        yield speedup(f"{title} / bare mujoco.batch", ours, threaded, repeats, "steps")
        plain = gym.vector.SyncVectorEnv([lambda task=problem.task: _PlainEnv(task)] * COUNT)
        what = f"{title} / SyncVectorEnv of plain mj_step, on one core"
        yield speedup(what, ours, _episode(plain, actions), min(repeats, 3), "steps")
        one = _episode(gym.make(env_id), actions[:, 0])
        on_c = _episode(gym.make(env_id, backend="mujoco"), actions[:, 0])
        yield speedup(f"one {env_id} / the same on mujoco", one, on_c, repeats, "steps")
        plain_one = _episode(_PlainEnv(problem.task), actions[:, 0])
        yield speedup(f"one {env_id} / plain mj_step", one, plain_one, repeats, "steps")
