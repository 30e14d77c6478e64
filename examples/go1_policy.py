"""A linear policy that trots Menagerie's Go1 at a given speed, and its trial on plain MuJoCo."""

import copy
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np
import typer

import cbo_envs
import cbo_plan

PERIOD, INTERVAL, SECONDS, PLANTS = 0.48, 0.04, 10.0, 10


def senses(time: Any, qpos: Any, qvel: Any) -> Any:
    """The gait's clock, the run-up, and the base's tilt and velocities. The servos mind the joints."""
    phases = 2 * jnp.pi * time / PERIOD * jnp.array([1, 2])
    run_up = jnp.minimum(time, 1)
    clock = jnp.concatenate([jnp.sin(phases), jnp.cos(phases), jnp.array([run_up])])
    return jnp.concatenate([clock, qpos[4:7], qvel[:6]])


def mean_speed(model: mujoco.MjModel, policy: cbo_envs.ObservationPolicy, seed: int) -> float:
    """After the run-up, on plain MuJoCo with masses off by up to 10%. NaN after a fall."""
    factors, data = np.random.default_rng(seed).uniform(0.9, 1.1, model.nbody), mujoco.MjData(model)
    model.body_mass[:] *= factors
    model.body_inertia[:] *= factors[:, None]
    mujoco.mj_setConst(model, data)
    mujoco.mj_resetDataKeyframe(model, data, model.key("home").id)
    speeds = []
    while data.time < SECONDS:
        data.ctrl = policy.act(np.asarray(senses(data.time, data.qpos, data.qvel)))
        before = data.qpos[0]
        mujoco.mj_step(model, data, round(INTERVAL / model.opt.timestep))
        if data.qpos[2] < 0.15:
            return np.nan
        speeds.append((data.qpos[0] - before) / INTERVAL)
    return float(np.mean(speeds[round(1 / INTERVAL) :]))


def main(speed: float = 0.5, seconds: float = 120.0, out: Path = Path("go1_policy.npz")) -> None:
    problem = cbo_envs.make_problem(
        "go1-trot",
        speed=speed,
        horizon=60 * INTERVAL,
        num_knots=60,
        interpolation="zero",
        max_timestep=0.01,
        start_noise=0.01,
        observation=lambda state: senses(state.time, state.qpos, state.qvel),
    )
    policy = cbo_plan.find_policy(problem, max_seconds=seconds, progress=True)
    policy.save(out)
    task: Any = cbo_envs.make_task("go1-trot")
    speeds = [mean_speed(copy.copy(task.model), policy, seed) for seed in range(PLANTS)]
    print(f"Asked for {speed} m/s. Over {SECONDS:g} s on {PLANTS} plants: {np.round(speeds, 2)}")


if __name__ == "__main__":
    typer.run(main)
