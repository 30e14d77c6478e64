"""Simulation from a forked process, as in Gymnasium's `AsyncVectorEnv`.

JAX hangs in a process that was forked after it started, because its threads are not copied. Such a process
hands its simulation to a fresh interpreter, over pipes.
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

_forked = False


def _after_fork() -> None:
    global _forked
    # JAX has no public test of whether it has started. Should this one go, assume that it has.
    started_backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _forked = _forked or started_backends != {}


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def in_forked_process() -> bool:
    """Whether this process was forked from one in which JAX had started."""
    return _forked


class HelperSimulator(Simulator):
    """Forwards every call to a simulator in a child interpreter."""

    def __init__(self, task: Task, backend: str) -> None:
        super().__init__(task)
        self._process = subprocess.Popen(
            [sys.executable, "-c", "from cbo_envs.backends.helper import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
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

    def terminal(self, states: State) -> Terms:
        return self._call("terminal", states)
