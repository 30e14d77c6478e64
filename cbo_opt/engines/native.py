"""A pure algorithm as an engine."""

import dataclasses
from typing import Any

import jax
import numpy as np

from cbo_common.blas import one_blas_thread
from cbo_common.forks import refuse_in_fork
from cbo_opt.algorithms.base import Algorithm, State
from cbo_opt.algorithms.noise import key_from_seed
from cbo_opt.checkpoints import leaves
from cbo_opt.engines.base import Engine, Setup


@jax.jit
def _tell_one(algorithm: Algorithm, state: State, x: Any, costs: Any) -> State:
    return algorithm.tell(state, state.candidates if x is None else x, costs)


@jax.jit
def _shift(algorithm: Algorithm, state: State, matrix: Any, noise_floor: Any) -> State:
    return algorithm.shift(state, matrix, noise_floor)


class NativeEngine(Engine):
    """Holds points in the precision of `x0` and costs in float64, whatever JAX's global setting is."""

    _tell = staticmethod(_tell_one)

    def __init__(self, setup: Setup, algorithm: Algorithm) -> None:
        refuse_in_fork("An optimizer")
        self._settings = dataclasses.replace(algorithm, population=setup.population)
        self._settings._checked_population(len(setup.space.x0), setup.initial_population, setup.runs)
        self._state = self._first_state(setup)
        with jax.enable_x64(True):
            self._algorithm = jax.device_put(self._settings)
        self.population = len(self._state.candidates)

    def _first_state(self, setup: Setup) -> State:
        x0, sigma0, low, high = (vector.reshape(setup.shape) for vector in setup.space)
        start: dict[str, Any] = {"initial_population": setup.initial_population, "max_evals": setup.max_evals}
        with jax.enable_x64(True):
            return self._settings.init(key_from_seed(setup.seed), x0, sigma0, (low, high), **start)

    def ask(self) -> np.ndarray:
        self._asked: np.ndarray = np.asarray(self._state.candidates).reshape(self.population, -1)
        return self._asked

    def tell(self, x: np.ndarray, costs: np.ndarray) -> None:
        with jax.enable_x64(True), one_blas_thread():
            self._state = self._tell(self._algorithm, self._state, None if x is self._asked else x, costs)
            self._state.candidates.block_until_ready()

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self._state.mean)

    def optima(self) -> tuple[np.ndarray, np.ndarray] | None:
        with jax.enable_x64(True):
            return self._algorithm.optima(self._state)

    def shift(self, matrix: np.ndarray, noise_floor: float) -> bool:
        with jax.enable_x64(True):
            self._state = _shift(self._algorithm, self._state, matrix, noise_floor)
        return True

    def get_state(self) -> dict[str, Any]:
        return leaves.named(self._state)

    def set_state(self, state: dict[str, Any]) -> None:
        self._state = leaves.restored(self._state, state)


@dataclasses.dataclass(frozen=True)
class NativeFactory:
    algorithm: Algorithm

    def __call__(self, setup: Setup) -> Engine:
        return NativeEngine(setup, self.algorithm)
