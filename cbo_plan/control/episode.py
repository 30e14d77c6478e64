"""A Gymnasium episode under a controller."""

import dataclasses
import time
from typing import Any

import gymnasium as gym
import numpy as np

from cbo_common import checks
from cbo_plan.control.controller import Controller


@dataclasses.dataclass(frozen=True)
class Episode:
    """An episode under a controller."""

    actions: np.ndarray  # (steps, nu), one for each step of the environment
    observations: np.ndarray  # (steps + 1, n)
    cost: float
    success: bool | None
    planning_seconds: np.ndarray  # one for each call of the controller; the first two include compilation
    control_interval: float
    rollouts: int

    @property
    def real_time_factor(self) -> float:
        """The median planning time over the control interval. Below 1, planning keeps up."""
        return float(np.median(self.planning_seconds) / self.control_interval)


def run_episode(
    env: gym.Env[Any, Any], controller: Controller, seed: int = 0, *, delay: float = 0.0
) -> Episode:
    """Drive one of this library's environments from its reset to its end. It waits while the controller plans.

    Each control acts `delay` seconds after the state that it answers, and the one before it holds until then. The
    control interval and the delay must be whole numbers of the environment's steps.
    """
    plant: Any = env.unwrapped
    interval = controller.control_interval or plant.task.knot_interval
    checks.number("delay", delay, high=interval)
    period = _in_steps("the controller's control_interval", interval, plant.task.knot_interval)
    lag = _in_steps("delay", delay, plant.task.knot_interval)
    controller.reset()
    observations, seconds = [env.reset(seed=seed)[0]], []
    actions: list[np.ndarray] = []
    controls = [np.array(plant.task.x0[0])]
    cost, ended, rollouts_before = 0.0, False, controller.rollouts
    while not ended:
        phase = len(actions) % period
        if phase == 0:
            started = time.perf_counter()
            controls.append(controller.act(plant.state))
            seconds.append(time.perf_counter() - started)
        actions.append(controls[-1 if phase >= lag else -2])
        observation, reward, terminated, truncated, info = env.step(actions[-1])
        observations.append(observation)
        cost, ended = cost - float(reward), terminated or truncated
    return Episode(
        actions=np.array(actions),
        observations=np.array(observations),
        cost=cost,
        success=info.get("is_success"),
        planning_seconds=np.array(seconds),
        control_interval=interval,
        rollouts=controller.rollouts - rollouts_before,
    )


def _in_steps(name: str, seconds: float, step: float) -> int:
    count = round(seconds / step)
    if not np.isclose(count * step, seconds):
        raise ValueError(
            f"The environment steps every {step:g} s, and {name} is {seconds:g} s, which is no multiple."
        )
    return count
