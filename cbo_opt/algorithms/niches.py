"""Polarized CBO whose kernel is a particle's nearest neighbours, and whose particles only ever move downhill.

Each particle remembers a point. In a generation it tries one of three moves from there:

- to the consensus of its neighbours, with noise that is the difference of two of them;
- a part of the way to the nearest better point. Within one basin that succeeds, so the basin's particles gather.
  Across a ridge it fails, so both basins stay;
- a small random step, by which a particle that is alone still converges.

A new point replaces the nearest remembered one if it is better. So no basin is lost to a deeper one. For most of a run,
a particle that has reached a better one begins again elsewhere.
"""

import jax
import jax.numpy as jnp
import numpy as np

from cbo_opt.algorithms.base import State
from cbo_opt.algorithms.cbo import Memory
from cbo_opt.algorithms.noise import standard_normal

LEAST_NEIGHBOURS, NEIGHBOURS_PER_DIMENSION = 6, 2
GATHERING, WANDERING = 0.08, 0.4  # the chances of the second move and the third
EXPLORING = 0.6  # the share of a run in which particles begin again
# Root mean square distances in units of sigma0: at which one has reached another, and within which there is one optimum
REACHED, SAME_BASIN = 0.005, 0.02
CROSSING = 0.7  # the chance that a fresh start is made from other points


def _squared_distances(a: jax.Array, b: jax.Array, unit: jax.Array) -> jax.Array:
    """For each coordinate, on average. Not by a product of matrices, which would lose the small ones."""
    return jnp.mean(((a / unit)[:, None] - b / unit) ** 2, axis=2)


def remembered(state: State, x: jax.Array, costs: jax.Array) -> Memory:
    (points, known), own = state.inner, jnp.arange(len(x))
    is_taken = jnp.isfinite(known)
    nearest = jnp.argmin(
        jnp.where(is_taken, _squared_distances(x, points, state.space.sigma0), jnp.inf), axis=1
    )
    offers = jnp.where(jnp.where(is_taken, nearest, own) == own[:, None], costs, jnp.inf)
    is_better = offers.min(axis=1) < known
    return Memory(
        jnp.where(is_better[:, None], x[offers.argmin(axis=1)], points),
        jnp.minimum(offers.min(axis=1), known),
    )


def _neighbourhood(count: int, dimension: int) -> int:
    return min(max(LEAST_NEIGHBOURS, NEIGHBOURS_PER_DIMENSION * dimension), max(2, count // 4))


def with_room_made(state: State, memory: Memory) -> Memory:
    """Particles that another makes needless forget their points."""
    ranks, squares = (
        jnp.argsort(jnp.argsort(memory.costs)),
        _squared_distances(memory.x, memory.x, state.space.sigma0),
    )
    is_better = ranks < ranks[:, None]
    has_reached = (is_better & (squares < REACHED**2)).any(axis=1)
    forgets = has_reached & (state.iteration < EXPLORING * state.run_length)
    return memory._replace(costs=jnp.where(forgets, jnp.inf, memory.costs))


def moves(state: State, memory: Memory, drift: jax.Array) -> jax.Array:
    (points, costs), unit, keys = memory, state.space.sigma0, jax.random.split(state.key, 5)
    (count, dimension), is_taken = points.shape, jnp.isfinite(costs)
    squares = jnp.where(is_taken, _squared_distances(points, points, unit), jnp.inf)
    size, ranks = _neighbourhood(count, dimension), jnp.argsort(jnp.argsort(costs))
    neighbours = jax.lax.top_k(-squares.astype(jnp.float32), size)[1]
    kind, length, width = jax.random.uniform(keys[0], (3, count, 1), points.dtype)
    noise = unit * standard_normal(keys[1], points.shape, points.dtype)

    places = jnp.argsort(jnp.argsort(ranks[neighbours], axis=1), axis=1)
    weights = jax.nn.softmax(-places.astype(points.dtype) * LEAST_NEIGHBOURS / size, axis=1)
    consensus = jnp.einsum("ij,ijk->ik", weights, points[neighbours])
    first, second = jax.random.randint(keys[2], (2, count), 0, jnp.array([[size], [size - 1]]))
    a, b = (points[neighbours[jnp.arange(count), index]] for index in (first, (first + 1 + second) % size))
    together = (
        points + jnp.minimum(3 * drift, 1) * length * (consensus - points) + (0.3 + 0.5 * width) * (a - b)
    )

    better = jnp.argmin(jnp.where(ranks < ranks[:, None], squares, jnp.inf), axis=1)
    gathering = points + 0.5 * jnp.sqrt(length) * (points[better] - points)

    gap = jnp.sqrt(jnp.take_along_axis(squares, neighbours[:, -1:], axis=1))
    wandering = points + jnp.where((gap > 0) & (gap < 1), gap, 1) * 10 ** (-2.5 * length) * noise

    # A fresh start is drawn as the first were, or takes each coordinate from one of the better points.
    donors = jnp.argsort(costs)[jax.random.randint(keys[3], points.shape, 0, max(1, count // 4))]
    crossed = jnp.take_along_axis(points, donors, axis=0) + 2 * SAME_BASIN * length * noise
    fresh = jnp.where((kind < CROSSING) & is_taken.any(), crossed, state.space.x0 + noise)
    moved = jnp.where(
        (kind < GATHERING) & (ranks > 0)[:, None],
        gathering,
        jnp.where(kind > 1 - WANDERING, wandering, together),
    )
    return jnp.where(is_taken[:, None], moved, fresh)


def leaders(scaled: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The indices of the points that have no better one near, best first."""
    order = np.argsort(costs, kind="stable")
    order = order[np.isfinite(costs[order])]
    points = scaled[order]
    gaps = [
        np.mean((points[:index] - point) ** 2, axis=1).min(initial=np.inf)
        for index, point in enumerate(points)
    ]
    return order[np.sqrt(gaps) > SAME_BASIN]
