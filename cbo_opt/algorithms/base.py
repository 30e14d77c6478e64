"""The pure interface of every native algorithm: frozen settings, a pytree state, `init`, `ask` and `tell`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbo_common import checks
from cbo_opt.algorithms.noise import as_key, standard_normal
from cbo_opt.algorithms.weights import rho_for_sample_size, softmax_weights
from cbo_opt.support import limits, ranking
from cbo_opt.support.settings import DEFAULT_ITERATIONS, Scheduled, Settings, check_range, static, value_at
from cbo_opt.support.space import Bounds, Space, as_population, make_space

Move = Callable[[jax.Array], jax.Array]  # a linear map of flat points (..., d)
# A run that ends before much can be learned gains from cancelling its noise, and from keeping its direction.
HURRIED: dict[str, Any] = {"mirrored": True, "momentum": 0.4}


class State(NamedTuple):
    """All of a run. Points in `space` and `inner`, and `mean`, are flat."""

    key: jax.Array  # two 32-bit words; a typed key inside `_update`
    iteration: jax.Array
    run_length: jax.Array  # the iterations that schedules spread over
    space: Space
    candidates: jax.Array  # (population, *x0.shape): what `ask` returns
    mean: jax.Array  # (d,): the consensus, or the mean of the distribution
    best_x: jax.Array  # x0.shape
    best_cost: jax.Array
    inner: Any  # the algorithm's own
    velocity: Any = None  # (d,): the mean's latest step, if there is `momentum`


class Update(NamedTuple):
    """What an algorithm makes of one generation."""

    candidates: jax.Array  # (population, d), not yet clipped
    mean: jax.Array
    inner: Any = ()


def first_population(key: jax.Array, space: Space, population: int) -> jax.Array:
    """`x0 + sigma0 ξ`, clipped. With one key, every algorithm starts from these same points."""
    noise = standard_normal(jax.random.fold_in(key, 0), (population, len(space.x0)), space.x0.dtype)
    return space.clip(space.x0 + space.sigma0 * noise)


def default_population(dimension: int, per_dimension: int = 10, least: int = 64) -> int:
    """A power of two near `per_dimension` times the dimension, from `least` to 256."""
    return int(np.clip(2 ** round(np.log2(per_dimension * dimension)), least, 256))


def hurried_share(dimension: int) -> float:
    """The share of a batch that a short run follows. In many dimensions, averaging over more is worth its caution."""
    return float(np.clip(dimension / 350, 0.1, 0.25))


class Algorithm(Settings):
    """Subclasses add settings, `_start` and `_update`. Bounds, failed costs and the best are handled here.

    Attributes:
        mirrored: make the second half of each later batch the first half's mirror image about the mean.
        momentum: after each update, move the mean and the batch on by this share of the mean's previous step.
    """

    population: int | None = static(default=None)
    mirrored: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})
    momentum: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.population is not None:
            vars(self)["population"] = checks.whole("population", self.population, minimum=2)
        if self.momentum is not None:
            checks.number("momentum", self.momentum, high=0.99)
        super().__post_init__()

    def init(
        self,
        key: jax.Array,
        x0: Any,
        sigma0: Any,
        bounds: Bounds | None = None,
        *,
        initial_population: Any = None,
        max_evals: int | None = None,
    ) -> State:
        """The first state. It computes in float32 if `x0` is float32, else in JAX's default float.

        Costs are always held in JAX's default float.
        """
        dtype = jnp.float32 if getattr(x0, "dtype", None) == jnp.float32 else jnp.result_type(float)
        space, shape = make_space(x0, sigma0, bounds, dtype), np.shape(x0)
        if initial_population is not None:
            initial_population = as_population(
                "initial_population", initial_population, shape, self.population
            )
        population = self._checked_population(len(space.x0), initial_population)
        self._check_size(population, len(space.x0))
        run_length = DEFAULT_ITERATIONS if max_evals is None else max(1, min(max_evals, 10**30) // population)
        return _first_state(self, key, space, initial_population, float(run_length), (population, *shape))

    def ask(self, state: State) -> jax.Array:
        """The points to evaluate: `(population, *x0.shape)`, inside the bounds."""
        return state.candidates

    def tell(self, state: State, x: jax.Array, costs: jax.Array) -> State:
        """The next state. NaN and infinite costs rank last."""
        count, dtype = len(state.candidates), state.mean.dtype
        x = jnp.asarray(as_population("x", x, state.best_x.shape, count), dtype)
        if jnp.shape(costs) != (count,):
            raise ValueError(f"costs must have shape ({count},), one for each point, got {jnp.shape(costs)}.")
        costs = ranking.clean(jnp.asarray(costs, state.best_cost.dtype), jnp)
        words, key = _split(state.key)
        update = self._update(state._replace(key=key), x, costs)
        best = jnp.argmin(costs)
        better = costs[best] < state.best_cost
        after = state._replace(
            key=words,
            iteration=state.iteration + 1,
            best_x=jnp.where(better, x[best].reshape(state.best_x.shape), state.best_x),
            best_cost=jnp.where(better, costs[best], state.best_cost),
        )
        if self.mirrored:
            update = _mirror(update)
        if self.momentum is not None:
            push = jnp.asarray(self.momentum, dtype) * state.velocity
            push = state.space.clip(update.mean + push) - state.space.clip(update.mean)
            update = update._replace(candidates=update.candidates + push, mean=update.mean + push)
            after = after._replace(velocity=(update.mean - state.mean).astype(dtype))
        return _apply(after, update)

    def shift(self, state: State, matrix: jax.Array, noise_floor: Any) -> State:
        """Start a new planning step from the old one, for receding-horizon control.

        Maps the population and the distribution along the plan's first axis by `matrix`, forgets all costs,
        restarts the schedules, and widens any spread that is below `noise_floor · sigma0`.
        """
        shape = state.best_x.shape

        def move(x: jax.Array) -> jax.Array:
            return (matrix.astype(x.dtype) @ x.reshape(*x.shape[:-1], shape[0], -1)).reshape(x.shape)

        best = state.space.clip(move(state.best_x.ravel()))
        words, key = _split(state.key)
        fresh = state._replace(
            key=words,
            iteration=jnp.zeros_like(state.iteration),
            mean=move(state.mean),
            best_x=best.reshape(shape),
            best_cost=jnp.full_like(state.best_cost, jnp.inf),
            velocity=jax.tree.map(jnp.zeros_like, state.velocity),
        )
        noise = standard_normal(key, (len(state.candidates), len(best)), best.dtype)
        update = self._shift(fresh, move, noise_floor * state.space.sigma0, noise)
        return _apply(fresh, update._replace(candidates=update.candidates.at[0].set(best)))

    @classmethod
    def short_run_settings(cls, population: int, dimension: int, given: dict[str, Any]) -> dict[str, Any]:
        """Settings that suit a run of a few dozen iterations, and that go with those `given`."""
        return {}

    def _checked_population(self, dimension: int, points: Any = None, runs: int = 1) -> int:
        """The batch size, if `runs` searches of that size are within the limits."""
        population = (
            (self.population or self._default_population(dimension)) if points is None else len(points)
        )
        limits.check_search(population, dimension, self._matrix_rows(population, dimension), runs)
        return population

    def _matrix_rows(self, population: int, dimension: int) -> int:
        """The rows of the largest square matrix that an update needs."""
        return 0

    def _default_population(self, dimension: int) -> int:
        return default_population(dimension)

    def _start(self, state: State) -> Any:
        """The first `inner`."""
        return ()

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        """One generation. `x` is flat, failed costs are inf, and `state.key` is fresh."""
        raise NotImplementedError

    def _shift(self, state: State, move: Move, floor: jax.Array, noise: jax.Array) -> Update:
        """Move the particles, add the spread that they lack, and start `inner` anew around them."""
        x = move(state.candidates.reshape(noise.shape))
        x += jnp.sqrt(jnp.maximum(floor**2 - x.var(axis=0), 0)) * noise
        around = state.space._replace(sigma0=jnp.maximum(x.std(axis=0), floor))
        return Update(x, state.mean, self._start(state._replace(space=around, candidates=x)))

    def _check_size(self, population: int, dimension: int) -> None:
        """Refuse or warn about settings that do not suit this size of problem."""

    def optima(self, state: State) -> tuple[np.ndarray, np.ndarray] | None:
        """Separate optima and their costs, from an algorithm that keeps several."""
        return None

    @staticmethod
    def _now(setting: Any, state: State) -> Any:
        """A setting's value in this iteration."""
        return jnp.asarray(value_at(setting, state.iteration, state.run_length), state.mean.dtype)


class SoftmaxAlgorithm(Algorithm):
    """An algorithm that weights points by `softmax(−ρ J)`.

    Attributes:
        rho: the inverse temperature. By default it is chosen in every iteration to meet `ess`.
        ess: the effective sample size `1 / Σ w²` to aim at; below 1, a share of the population. By default
            a tenth of it.
    """

    rho: Scheduled | None = None
    ess: Scheduled | None = None

    def _check(self) -> None:
        check_range("rho", self.rho)
        check_range("ess", self.ess, above=True)
        if self.rho is not None and self.ess is not None:
            raise ValueError("Give rho or ess, not both: ess chooses rho.")

    def _rho(self, state: State, costs: jax.Array) -> jax.Array:
        if self.rho is not None:
            return jnp.asarray(value_at(self.rho, state.iteration, state.run_length), costs.dtype)
        population = len(state.candidates)
        target = max(2.0, population / 10) if self.ess is None else self._now(self.ess, state)
        return rho_for_sample_size(costs, jnp.where(target < 1, target * population, target))

    def _weights(self, state: State, costs: jax.Array) -> jax.Array:
        return softmax_weights(costs, self._rho(state, costs)).astype(state.mean.dtype)


def _split(words: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The words for the next state, and a key to use now."""
    later, now = jax.random.split(as_key(words))
    return jax.random.key_data(later), now


def _mirror(update: Update) -> Update:
    half = len(update.candidates) // 2
    images = 2 * update.mean - update.candidates[:half]
    return update._replace(candidates=jnp.concatenate([update.candidates[:-half], images]))


def _apply(state: State, update: Update) -> State:
    """`state` with an update's results, clipped, finite, and in the dtypes that it had."""
    limit = jnp.finfo(state.mean.dtype).max ** 0.25  # a runaway population must still have a variance
    space = state.space._replace(
        low=jnp.maximum(state.space.low, -limit), high=jnp.minimum(state.space.high, limit)
    )
    candidates = space.clip(jnp.where(jnp.isnan(update.candidates), state.mean, update.candidates))
    return state._replace(
        candidates=candidates.reshape(state.candidates.shape).astype(state.mean.dtype),
        mean=update.mean.astype(state.mean.dtype),
        inner=jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), update.inner, state.inner),
    )


@jax.jit(static_argnames="shape")
def _first_state(
    algorithm: Algorithm, key: jax.Array, space: Space, points: Any, run_length: Any, shape: tuple[int, ...]
) -> State:
    dtype = space.x0.dtype
    candidates = (
        first_population(key, space, shape[0]) if points is None else space.clip(points.astype(dtype))
    )
    state = State(
        key=jax.random.bits(jax.random.fold_in(key, 1), (2,), jnp.uint32),
        iteration=jnp.zeros((), jnp.int32),
        run_length=jnp.asarray(run_length, dtype),
        space=space,
        candidates=candidates,
        mean=space.x0 if points is None else candidates.mean(axis=0),
        best_x=space.x0.reshape(shape[1:]),
        best_cost=jnp.full((), jnp.inf, jnp.result_type(float)),
        inner=(),
        velocity=None if algorithm.momentum is None else jnp.zeros_like(space.x0),
    )
    return state._replace(candidates=candidates.reshape(shape), inner=algorithm._start(state))
