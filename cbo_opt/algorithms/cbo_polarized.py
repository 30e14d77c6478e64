"""Polarized CBO (Bungert, Roith and Wacker): a consensus for each particle, so several optima survive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbo_common import checks
from cbo_opt.algorithms import niches
from cbo_opt.algorithms.base import State, Update
from cbo_opt.algorithms.cbo import CBO, Memory
from cbo_opt.algorithms.weights import logits
from cbo_opt.support.settings import Scheduled, check_range, static

RADIUS = 0.5


class PolarizedCBO(CBO):
    """CBO in which particle `i` drifts to `c_i = Σ_j w_ij x_j`, with `w_ij ∝ k(x_i, x_j) exp(−ρ J_j)`.

    With no settings but `lam` and `dt`, the kernel needs no width: `niches.py` has that method. Any other setting
    gives the published one.

    A step takes time and memory in the square of the population.

    Attributes:
        radius: the kernel's width, as a root-mean-square distance per coordinate in units of `sigma0`.
            Optima closer than this merge. By default 0.5.
        kernel: "ball" (1 within the radius, else 0) or "gaussian". A Gaussian's tail lets a much better
            optimum pull in the others once ρ is large; a ball does not.
        rho: by default the weights fall by a factor e with each rank, whatever the scale of the costs.
    """

    radius: Scheduled | None = None
    kernel: str = static(default="ball")
    memory: bool = static(default=True)

    def _check(self) -> None:
        super()._check()
        check_range("radius", self.radius, above=True)
        checks.choice("kernel", self.kernel, ("ball", "gaussian"))
        if self.noise == "covariance":
            raise ValueError("cbo-polarized has no covariance noise. Use 'anisotropic' or 'isotropic'.")

    @property
    def _finds_its_own_niches(self) -> bool:
        """Whether all settings are at their defaults, but those that both methods have."""
        others = PolarizedCBO.__dataclass_fields__.keys() - {"population", "lam", "dt"}
        pairs = ((getattr(self, name), getattr(PolarizedCBO, name)) for name in others)
        return all(value is None if default is None else value == default for value, default in pairs)

    def _matrix_rows(self, population: int, dimension: int) -> int:
        return population

    def _start(self, state: State) -> Any:
        return Memory(state.candidates, jnp.full(len(state.candidates), jnp.inf, state.best_cost.dtype))

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        if self._finds_its_own_niches:
            memory = niches.with_room_made(state, niches.remembered(state, x, costs))
            candidates = niches.moves(state, memory, self._now(self.lam, state) * self.dt)
            return Update(candidates, memory.x[jnp.argmin(memory.costs)], memory)
        update = super()._update(state, x, costs)
        return update if self.memory else update._replace(inner=Memory(x, costs))  # for `optima`

    def _separations(self, state: State, x: jax.Array) -> jax.Array:
        """Squared distances between all points, in radii."""
        scaled = (x - x.mean(axis=0)) / (
            state.space.sigma0 * self._now(RADIUS if self.radius is None else self.radius, state)
        )
        norms = jnp.sum(scaled**2, axis=1)
        return jnp.maximum(norms[:, None] + norms - 2 * scaled @ scaled.T, 0) / x.shape[1]

    def _consensus(self, state: State, x: jax.Array, costs: jax.Array) -> tuple[jax.Array, jax.Array]:
        separations = self._separations(state, x)
        if self.rho is None and self.ess is None:
            merit = -jnp.argsort(jnp.argsort(costs)).astype(x.dtype)  # ρ = 1 on ranks
        else:
            merit = jnp.maximum(logits(costs, self._rho(state, costs)), -1e30).astype(x.dtype)
        if self.kernel == "gaussian":
            weights = jax.nn.softmax(merit - separations / 2, axis=1)
        else:
            # A particle with no neighbour would stand still: its ball grows to hold the nearest.
            nearest = jnp.min(jnp.where(jnp.eye(len(x), dtype=bool), jnp.inf, separations), axis=1)
            near = separations <= jnp.maximum(1, nearest)[:, None]
            weights = jax.nn.softmax(jnp.where(near, merit, -jnp.inf), axis=1)
        return weights @ x, weights

    def optima(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The evaluated points that are the best within their radius, best first."""
        x, costs = (np.asarray(array) for array in state.inner)
        if self._finds_its_own_niches:
            leaders = niches.leaders(x / np.asarray(state.space.sigma0), costs)
            return x[leaders], costs[leaders]
        order = np.argsort(costs, kind="stable")
        near = np.asarray(self._separations(state, jnp.asarray(x[order]))) <= 1
        leaders = order[~np.tril(near, -1).any(axis=1) & np.isfinite(costs[order])]
        return x[leaders], costs[leaders]
