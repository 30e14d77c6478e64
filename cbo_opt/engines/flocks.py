"""Independent runs of one method, advanced together so that small populations still fill a batch."""

from typing import Any

import jax
import numpy as np

from cbo_opt.engines.base import Engine, EngineFactory, Setup
from cbo_opt.engines.native import NativeEngine, NativeFactory


def make_flock(factory: EngineFactory, setups: list[Setup]) -> Engine:
    """An engine whose batch is the runs' batches, one after the other. Its `mean` is the first run's."""
    if len(setups) == 1:
        return factory(setups[0])
    if isinstance(factory, NativeFactory):
        return _NativeFlock(setups, factory)
    return _Flock([factory(setup) for setup in setups])


def batch_sizes(flock: Engine, runs: int) -> list[int]:
    """Each run's part of the next batch. They differ once a restart has grown a population."""
    return flock.sizes if isinstance(flock, _Flock) else [flock.population // runs] * runs


class _Flock(Engine):
    def __init__(self, engines: list[Engine]) -> None:
        self._engines = engines
        self._measure()

    def _measure(self) -> None:
        self.sizes = [engine.population for engine in self._engines]
        self.population = sum(self.sizes)

    def ask(self) -> np.ndarray:
        return np.concatenate([engine.ask() for engine in self._engines])

    def tell(self, x: np.ndarray, costs: np.ndarray) -> None:
        ends = np.cumsum(self.sizes)[:-1]
        for engine, points, values in zip(
            self._engines, np.split(x, ends), np.split(costs, ends), strict=True
        ):
            engine.tell(points, values)
        self._measure()

    @property
    def mean(self) -> np.ndarray | None:
        return self._engines[0].mean

    def get_state(self) -> dict[str, Any] | None:
        states = [engine.get_state() for engine in self._engines]
        return None if states[0] is None else {"engines": states}

    def set_state(self, state: dict[str, Any]) -> None:
        for engine, saved in zip(self._engines, state["engines"], strict=True):
            engine.set_state(saved)
        self._measure()


@jax.jit
def _tell_all(algorithm: Any, states: Any, x: Any, costs: Any) -> Any:
    x = states.candidates if x is None else x.reshape(states.candidates.shape)
    return jax.vmap(algorithm.tell)(states, x, costs.reshape(len(x), -1))


class _NativeFlock(NativeEngine):
    """One state with a leading axis for the runs, under vmap."""

    _tell = staticmethod(_tell_all)

    def __init__(self, setups: list[Setup], factory: NativeFactory) -> None:
        super().__init__(setups[0], factory.algorithm)
        states = [self._state, *map(self._first_state, setups[1:])]
        self._state = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
        self.population *= len(setups)

    @property
    def mean(self) -> np.ndarray:
        return super().mean[0]
