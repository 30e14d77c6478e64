"""Our optimizer: CBO that learns the temperature, the shape and the size of its own noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cbo_common import checks
from cbo_opt.algorithms.base import (
    HURRIED,
    Move,
    SoftmaxAlgorithm,
    State,
    Update,
    default_population,
    hurried_share,
)
from cbo_opt.algorithms.noise import colored_correlation, standard_normal
from cbo_opt.algorithms.weights import elite_indices
from cbo_opt.algorithms.windows import Windows, local_weights, perturb
from cbo_opt.support.settings import Scheduled, check_range, static

LARGEST_FULL_DIMENSION = 500
LARGEST_EXACT_DIMENSION = 64
MOST_WINDOWS = 16  # that join one consensus


class Noise(NamedTuple):
    """The noise is `spread · (root ξ)`. With a diagonal covariance, the two matrices are empty."""

    spread: jax.Array  # (d,)
    correlation: jax.Array  # (d, d)
    root: jax.Array  # its Cholesky factor
    path: jax.Array  # recent pulls on the consensus, whitened: standard normal if selection is blind
    trend: jax.Array  # the same pulls in units of the spread, with a longer memory


class AdaptiveCBO(SoftmaxAlgorithm):
    """`x ← c + (1 − a) f (x − x̄) + √(1 − (1 − a)²) · s L ξ`, with the consensus `c = Σ w x`.

    The population's centre `x̄` moves to the consensus, and each particle keeps a part of its offset, as in
    CBO. The noise comes from the weighted population, as in
    consensus-based sampling, but is averaged over many iterations: `s` is its spread in each coordinate,
    `L Lᵀ` its correlation, and `f` the factor by which `s` has just changed. The learning rates and the
    path rule follow CMA-ES (Hansen). docs/optimizers.md has the equations.

    Attributes:
        drift: `a`, the share of its offset that a particle gives up. At 1, none has a past.
        anneal: the factor by which the spread is pushed down over the whole run. 1 turns that off.
        learning: scales how fast the noise takes the shape of the weighted population. 0 turns that off.
        path_gain: scales how the spread grows while the consensus keeps its direction, and shrinks while it
            turns back. 0 turns that off.
        covariance: "full", "diagonal", or "auto": full up to 500 dimensions.
        noise: "learned", as above, or "local": each particle is the consensus, changed in one window along
            the plan's first axis. That refines plans among obstacles. Of the settings above, it uses `anneal`.
        beta: colours the learned noise along the plan's first axis, as in `icem`: its power falls as `1 / f^β`.
            A full covariance starts from that colour, and a diagonal one keeps it. By default it is white.
    """

    drift: Scheduled = 0.7
    anneal: float = 0.05
    learning: float = 1.0
    path_gain: float = 1.0
    covariance: str = static(default="auto")
    noise: str = static(default="learned")
    beta: float | None = None

    def _check(self) -> None:
        super()._check()
        check_range("drift", self.drift, high=1, above=True)
        checks.number("anneal", self.anneal, high=1, above=True)
        checks.number("learning", self.learning)
        checks.number("path_gain", self.path_gain)
        checks.choice("covariance", self.covariance, ("auto", "full", "diagonal"))
        checks.choice("noise", self.noise, ("learned", "local"))
        if self.noise == "local" and (self.mirrored or self.momentum is not None):
            raise ValueError(
                'noise="local" changes one window at a time, so it takes no mirrored or momentum.'
            )
        if self.beta is not None:
            checks.number("beta", self.beta)

    MANY_STARTS = ({"ess": 2.5, "anneal": 0.3}, {"noise": "local", "anneal": 1.0})  # see `for_many_starts`

    @classmethod
    def short_run_settings(cls, population: int, dimension: int, given: dict[str, Any]) -> dict[str, Any]:
        settings = {"covariance": "diagonal", "drift": 1.0, "anneal": 1.0, "learning": 0.0, "path_gain": 0.0}
        settings |= {} if "rho" in given else {"ess": hurried_share(dimension)}
        return settings if given.get("noise") == "local" else settings | HURRIED

    def _default_population(self, dimension: int) -> int:
        """Small, because the noise is averaged over iterations and needs no large sample in any one."""
        return default_population(dimension, per_dimension=3, least=32)

    def _matrix_rows(self, population: int, dimension: int) -> int:
        is_small = dimension <= LARGEST_FULL_DIMENSION
        is_full = self.covariance == "full" or (self.covariance == "auto" and is_small)
        return dimension if is_full and self.noise == "learned" else 0

    def _start(self, state: State) -> Noise | Windows:
        if self.noise == "local":
            return Windows(*jnp.zeros((2, len(state.candidates)), state.mean.dtype))
        zeros = jnp.zeros_like(state.mean)
        identity = jnp.eye(self._matrix_rows(len(state.candidates), len(zeros)), dtype=zeros.dtype)
        if self.beta is None or not identity.size:
            return Noise(state.space.sigma0, identity, identity, zeros, zeros)
        knots = (*state.best_x.shape, 1)[0]
        controls = jnp.eye(len(zeros) // knots, dtype=zeros.dtype)
        in_time = colored_correlation(knots, self.beta).astype(zeros.dtype)
        correlation, root = (jnp.kron(matrix, controls) for matrix in (in_time, jnp.linalg.cholesky(in_time)))
        return Noise(state.space.sigma0, correlation, root, zeros, zeros)

    def _correlated(self, state: State, noise: Noise, xi: jax.Array) -> jax.Array:
        """White draws `(population, d)` with the noise's correlation."""
        if noise.root.size:
            return _product(xi, noise.root.T)
        if self.beta is None:
            return xi
        knots = (*state.best_x.shape, 1)[0]
        root = jnp.linalg.cholesky(colored_correlation(knots, self.beta)).astype(xi.dtype)
        return (root @ xi.reshape(len(xi), knots, -1)).reshape(xi.shape)

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        if self.noise == "local":
            return self._update_locally(state, x, costs)
        old = state.inner
        # The rest would weigh next to nothing, and leaving them out saves most of the work.
        better = elite_indices(costs, max(2, min(len(x) // 2, 64), len(x) // 4))
        weights = self._weights(state, costs[better])
        center = jnp.full(len(x), 1 / len(x), x.dtype) @ x
        offsets = (x[better] - center) / old.spread
        pull = weights @ offsets
        consensus = center + old.spread * pull
        noise = self._learn(state, offsets, weights, pull, len(x))

        xi = self._correlated(state, noise, standard_normal(state.key, x.shape, x.dtype))
        kept = 1 - self._now(self.drift, state)
        moved = kept * noise.spread / old.spread * (x - center) + jnp.sqrt(1 - kept**2) * noise.spread * xi
        return Update(consensus + moved, consensus, noise)

    def _update_locally(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        """Join the windows that beat the consensus, which is particle 0. With no new best, return to the old."""
        better = elite_indices(costs, min(len(x), MOST_WINDOWS))
        weights = self._weights(state, costs[better]) * (costs[better] < costs[0])
        weights = local_weights(weights, jax.tree.map(lambda side: side[better], state.inner))
        joined = x[0] + weights @ (x[better] - x[0])
        consensus = jnp.where(costs.min() < state.best_cost, joined, state.best_x.ravel())
        # The first population has no windows, and has not scored the start.
        consensus = jnp.where(state.iteration == 0, state.mean, consensus)

        by_knot = ((*state.best_x.shape, 1)[0], -1)
        spread = state.space.sigma0 * self.anneal ** jnp.minimum(state.iteration / state.run_length, 1)
        candidates, windows = perturb(state.key, consensus.reshape(by_knot), spread.reshape(by_knot), len(x))
        return Update(candidates.reshape(x.shape), consensus, windows)

    def _shift(self, state: State, move: Move, floor: jax.Array, noise: jax.Array) -> Update:
        """Forget the correlation: one that is kept from step to step learns to search some directions not at all."""
        if self.noise == "learned":
            first: Any = self._start(state)
            noise = self._correlated(state, first, noise)
        return super()._shift(state, move, floor, noise)

    def _learn(
        self, state: State, offsets: jax.Array, weights: jax.Array, pull: jax.Array, population: int
    ) -> Noise:
        """The next noise, from the better particles' offsets from the population's centre."""
        old, d, size = state.inner, len(pull), 1 / (weights @ weights)
        # Scaled so that a pull by blind selection would have unit variance in each coordinate.
        pull = pull * jnp.sqrt(size / jnp.maximum(1 - size / population, 0.1))
        whitened = jax.scipy.linalg.solve_triangular(old.root, pull, lower=True) if old.root.size else pull
        path_rate = jnp.minimum((size + 2) / (d + size + 5), 0.5)
        path, trend = _fade(old.path, whitened, path_rate), _fade(old.trend, pull, 4 / (d + 4))

        excess = jnp.clip(jnp.sqrt(jnp.mean(path**2)) - 1, -1, 1)
        log_growth = (
            self.path_gain * path_rate / (1 + path_rate) * excess + jnp.log(self.anneal) / state.run_length
        )
        spread_rate = jnp.minimum(self.learning * size / (4 * d + size), 0.5)
        # Rescaling the axes one by one would twist a narrow, oblique valley, so it slows as one appears.
        spread_rate *= jnp.min(jnp.diag(old.root), initial=1)
        factor = jnp.exp(log_growth) * jnp.sqrt(1 - spread_rate + spread_rate * (weights @ offsets**2))

        correlation, root = old.correlation, old.root
        if root.size:
            rate = jnp.minimum(self.learning * 8 * size / ((d + 2) ** 2 + 16 * size + 20 * d), 0.5)
            trend_rate = jnp.minimum(self.learning * 2 / ((d + 1.3) ** 2 + size), 0.25)
            covariance = (1 - rate - trend_rate) * correlation + rate * _product(weights * offsets.T, offsets)
            covariance += trend_rate * jnp.outer(trend, trend)
            scale = jnp.sqrt(jnp.diag(covariance))
            factor, trend, fitted = factor * scale, trend / scale, covariance / jnp.outer(scale, scale)
            root = jnp.linalg.cholesky(
                fitted + 10 * d * jnp.finfo(pull.dtype).eps * jnp.eye(d, dtype=pull.dtype)
            )
            sound = jnp.isfinite(root[-1, -1])
            correlation, root = jnp.where(sound, fitted, correlation), jnp.where(sound, root, old.root)

        # Below the resolution of the numbers, offsets are rounding error, and dividing by the spread overflows.
        precision = jnp.finfo(pull.dtype)
        least = precision.eps * jnp.abs(state.mean) + precision.tiny**0.25
        spread = jnp.clip(old.spread * jnp.minimum(factor, 10), least, precision.max**0.25)
        return Noise(spread, correlation, root, path, trend)


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` for numbers near 1. In many dimensions it is most of an update, so float32 does it."""
    if b.shape[1] <= LARGEST_EXACT_DIMENSION:
        return a @ b
    return jnp.matmul(a.astype(jnp.float32), b.astype(jnp.float32), precision="highest").astype(a.dtype)


def _fade(memory: jax.Array, news: jax.Array, rate: jax.Array | float) -> jax.Array:
    """A moving sum that keeps unit variance."""
    return (1 - rate) * memory + jnp.sqrt(rate * (2 - rate)) * news
