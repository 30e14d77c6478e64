"""Consensus-based optimization, as in the paper, with the common variants as options."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cbo_common import checks
from cbo_opt.algorithms.base import SoftmaxAlgorithm, State, Update
from cbo_opt.algorithms.noise import matrix_root, standard_normal
from cbo_opt.support.settings import Scheduled, check_range, static, value_at

NOISES = ("anisotropic", "isotropic", "covariance")


class Memory(NamedTuple):
    """Each particle's best point so far."""

    x: jax.Array
    costs: jax.Array


class CBO(SoftmaxAlgorithm):
    """`x ← x − λ Δr z + σ √Δr A(z) ξ`, where `z = x − c` is the offset from the consensus `c = Σ w x`.

    Attributes:
        lam: λ, the rate of drift. `lam · dt = 1` is consensus hopping.
        dt: Δr, the step.
        sigma: σ. By default just below the largest value at which this step still contracts.
        noise: `A(z)` is `diag(z)` ("anisotropic"), `‖z‖` ("isotropic"), or the root of the weighted
            covariance ("covariance").
        shared_noise: one ξ for all particles, as in the authors' code.
        truncation: the most that `|A|` may be, in units of `sigma0`.
        noise_floor: the least that it may be, in the same units.
        memory: take the consensus over each particle's best point so far.
        memory_lam, memory_sigma: with `memory`, a second step of the same form toward that point.
    """

    lam: Scheduled = 1.0
    dt: float = 0.3
    sigma: Scheduled | None = None
    noise: str = static(default="anisotropic")
    shared_noise: bool = static(default=False)
    truncation: Scheduled | None = None
    noise_floor: Scheduled | None = None
    memory: bool = static(default=False)
    memory_lam: Scheduled | None = None
    memory_sigma: Scheduled | None = None

    def _check(self) -> None:
        super()._check()
        checks.choice("noise", self.noise, NOISES)
        checks.number("dt", self.dt, above=True)
        for name in ("lam", "sigma", "truncation", "noise_floor", "memory_lam", "memory_sigma"):
            check_range(name, getattr(self, name))
        if not self.memory and (self.memory_lam is not None or self.memory_sigma is not None):
            raise ValueError("memory_lam and memory_sigma need memory=True.")

    def _noise_dimension(self, dimension: int) -> int:
        return dimension if self.noise == "isotropic" else 1

    def _matrix_rows(self, population: int, dimension: int) -> int:
        return dimension if self.noise == "covariance" else 0

    def _check_size(self, population: int, dimension: int) -> None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return
        with jax.core.eval_context():
            lam, sigma = (
                float(value_at(s, 10**9, 1) if s is not None else 0) for s in (self.lam, self.sigma)
            )
        pressure = self._noise_dimension(dimension) * sigma**2
        if lam * self.dt > 1 + 1e-6:
            problem = f"lam · dt ≤ 1, but it is {lam * self.dt:g}"
        elif 2 * lam <= pressure:
            term = "d σ²" if self.noise == "isotropic" else "σ²"
            problem = f"2λ > {term}, but these settings end at 2λ = {2 * lam:g} and {term} = {pressure:g}"
        else:
            return
        warnings.warn(f"CBO's convergence needs {problem}.", stacklevel=3)

    def _start(self, state: State) -> Any:
        x = state.candidates
        return Memory(x, jnp.full(len(x), jnp.inf, state.best_cost.dtype)) if self.memory else ()

    def _consensus(self, state: State, x: jax.Array, costs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The point that the particles drift to, and the weights."""
        weights = self._weights(state, costs)
        return weights @ x, weights

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        inner, anchors = state.inner, x
        if self.memory:
            better = costs < inner.costs
            inner = Memory(jnp.where(better[:, None], x, inner.x), jnp.where(better, costs, inner.costs))
            anchors, costs = inner
        consensus, weights = self._consensus(state, anchors, costs)

        lam = self._now(self.lam, state)
        # The variance changes by (1 − λ Δr)² + d σ² Δr a step, with d = 1 unless the noise is isotropic.
        critical = jnp.maximum(2 * lam - lam**2 * self.dt, 0) / self._noise_dimension(x.shape[1])
        sigma = jnp.sqrt(0.98 * critical) if self.sigma is None else self._now(self.sigma, state)
        x = self._step(state, x, consensus, weights, lam, sigma, state.key)
        if self.memory_lam is not None or self.memory_sigma is not None:
            lam, sigma = (
                self._now(0 if s is None else s, state) for s in (self.memory_lam, self.memory_sigma)
            )
            x = self._step(state, x, anchors, weights, lam, sigma, jax.random.fold_in(state.key, 1))
        return Update(x, consensus if consensus.ndim == 1 else consensus[jnp.argmin(costs)], inner)

    def _step(
        self,
        state: State,
        x: jax.Array,
        target: jax.Array,
        weights: jax.Array,
        lam: Any,
        sigma: Any,
        key: Any,
    ) -> jax.Array:
        unit = state.space.sigma0
        offsets = (x - target) / unit
        xi = standard_normal(key, (1 if self.shared_noise else len(x), x.shape[1]), x.dtype)
        if self.noise == "covariance":
            covariance = (weights * offsets.T) @ offsets
            amplitude = jnp.sqrt(jnp.diag(covariance))
            flat = amplitude == 0  # a direction with no spread takes plain noise, should a floor widen it
            xi = jnp.where(flat, xi, xi @ matrix_root(covariance) / jnp.where(flat, 1, amplitude))
        elif self.noise == "isotropic":
            amplitude = jnp.linalg.norm(offsets, axis=1, keepdims=True)
        else:
            amplitude = offsets
        if self.truncation is not None or self.noise_floor is not None:
            least, most = (
                None if s is None else self._now(s, state) for s in (self.noise_floor, self.truncation)
            )
            amplitude = jnp.copysign(jnp.clip(jnp.abs(amplitude), least, most), amplitude)
        return x + unit * (sigma * jnp.sqrt(self.dt) * amplitude * xi - lam * self.dt * offsets)
