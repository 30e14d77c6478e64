"""Physics alone, for many states at once, on the quickest backend that runs a task."""

import numpy as np

from cbo_envs.backends.selection import get_simulator, quick_backends
from cbo_envs.core.mujoco_fields import STATE_FIELDS
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State


class Stepper:
    """What a state leaves out, such as the poses of mocap bodies, is as in `like`."""

    def __init__(self, task: MujocoTask, like: State) -> None:
        quick, _ = quick_backends(task, "mujoco")
        self._simulator = get_simulator(task, quick[0] if quick else "mujoco")
        self._like = {field: np.asarray(like[field]) for field in STATE_FIELDS if field in like}

    def __call__(self, states: State, controls: np.ndarray) -> tuple[State, np.ndarray]:
        """The states after `controls` `(batch, steps, nu)`, and which of them are sound."""
        count = len(controls)
        shared = {field: np.broadcast_to(value, (count, *value.shape)) for field, value in self._like.items()}
        return self._simulator.step(shared | states, controls)
