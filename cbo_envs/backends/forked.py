"""Simulation from a forked process, as in Gymnasium's `AsyncVectorEnv`.

JAX hangs in such a process, so it hands its simulation to a fresh interpreter, over pipes. That one keeps to the CPU,
since each process that opens a GPU claims most of its memory.
"""

import os
import pickle
import subprocess
import sys
import weakref
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import numpy as np

from cbo_envs.backends.simulator import Simulator
from cbo_envs.core.task import State, Task, Terms


class ChildSimulator(Simulator):
    """Forwards every call to a simulator in a child interpreter."""

    def __init__(self, task: Task, backend: str, build: Callable[[Task, str], Simulator]) -> None:
        super().__init__(task)
        self._process = subprocess.Popen(
            [sys.executable, "-c", "from cbo_envs.backends.forked import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)},
        )
        weakref.finalize(self, self._process.kill)
        self._call("open", build, task, backend, jax.enable_x64.value)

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


def serve() -> None:
    """In the child: answer calls until the parent closes the pipe."""
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    simulator = None
    while True:
        try:
            method, *arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            if method == "open":
                build, task, backend, x64 = arguments
                jax.config.update("jax_enable_x64", x64)
                simulator, reply = build(task, backend), None
            else:
                reply = getattr(simulator, method)(*arguments)
        except Exception as error:
            reply = error
        cloudpickle.dump(reply, replies)
        replies.flush()
