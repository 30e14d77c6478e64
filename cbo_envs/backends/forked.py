"""Simulation from a forked process, as in Gymnasium's `AsyncVectorEnv`.

JAX hangs in such a process, so it hands its simulation to a fresh interpreter, over pipes. That one keeps to the CPU,
since each process that opens a GPU claims most of its memory.
"""

import os
import pickle
import subprocess
import sys
import weakref
from typing import Any

import cloudpickle
import jax
import numpy as np

from cbo_envs.backends.simulator import Simulator
from cbo_envs.core.task import State, Task, Terms


class HelperSimulator(Simulator):
    """Forwards every call to a simulator in a child interpreter."""

    def __init__(self, task: Task, backend: str) -> None:
        super().__init__(task)
        self._process = subprocess.Popen(
            [sys.executable, "-c", "from cbo_envs.backends.helper import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)},
        )
        weakref.finalize(self, self._process.kill)
        self._call("open", task, backend, jax.enable_x64.value)

    def _call(self, *request: Any) -> Any:
        assert self._process.stdin and self._process.stdout
        cloudpickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        reply = pickle.load(self._process.stdout)
        if isinstance(reply, Exception):
            raise reply
        return reply

    def cost(self, state: State, plans: Any, first_knot: int = 0, terminal_weight: float = 1.0) -> np.ndarray:
        return self._call("cost", state, plans, first_knot, terminal_weight)

    def advance(self, states: State, controls: np.ndarray) -> tuple[State, Terms, np.ndarray]:
        return self._call("advance", states, controls)

    def terminal(self, states: State, controls: np.ndarray | None = None) -> Terms:
        return self._call("terminal", states, controls)
