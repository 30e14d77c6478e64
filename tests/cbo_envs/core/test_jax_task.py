import gymnasium as gym
import numpy as np
import pytest

import cbo_envs


def test_a_jax_task_by_hand():
    task = cbo_envs.JaxTask(
        lambda x, u, dt: x + dt * u,
        [1, 0],
        nu=2,
        horizon=2,
        num_knots=2,
        max_timestep=0.5,
        running_cost=lambda x, u: x[0],
        terminal_cost=lambda x: {"end": 10 * x[1]},
    )
    plan = np.array([[1.0, 0], [0, 3]])
    assert cbo_envs.make_problem(task).rollout(plan).terms == {"running": 0.5 * (1 + 1.5 + 2 + 2), "end": 30}
    cbo_envs.register("test/Point-v0", task)
    env = gym.make("test/Point-v0", render_mode="rgb_array")
    env.reset()
    assert env.step(plan[0])[0].tolist() == [0.5, 2, 0]
    assert env.render().std() > 0
    with pytest.raises(ValueError, match="dynamics must return a state like"):
        task.replace(dynamics=lambda x, u, dt: x[0])
