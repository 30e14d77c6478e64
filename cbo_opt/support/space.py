"""Where a search starts and where it may go."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbo_common import checks
from cbo_opt.support import limits

Bounds = tuple[Any, Any]


class Space(NamedTuple):
    """Flat vectors `(d,)`. A side without a bound is infinite."""

    x0: Any
    sigma0: Any
    low: Any
    high: Any

    def clip(self, x: Any) -> Any:
        """The nearest points inside the bounds, for NumPy and JAX arrays alike."""
        return x.clip(self.low, self.high)

    def confine(self, x: np.ndarray) -> np.ndarray:
        """`clip` for a NumPy batch, in this space's dtype. A batch that is inside comes back as it is."""
        x = np.asarray(x, self.x0.dtype)
        # Two passes over the whole batch settle the usual case, in which all coordinates share their bounds.
        if x.min() >= self.low.max() and x.max() <= self.high.min():
            return x
        inside = self.clip(np.where(np.isnan(x), self.x0, x))
        return x if np.array_equal(inside, x) else inside


def real_array(name: str, value: Any) -> Any:
    """`value` as a NumPy array of floats. Traced values pass."""
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, range):  # which takes no memory until it is read
        limits.at_most(f"The length of {name}", len(value), limits.MAX_DIMENSION)
    return checks.real_array(name, value)


def make_space(x0: Any, sigma0: Any, bounds: Bounds | None, dtype: Any) -> Space:
    """A checked, flat space. `sigma0` and each bound broadcast to the shape of `x0`, which is clipped."""
    if bounds is not None and not (isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2):
        raise ValueError(
            f"bounds must be one pair (low, high) for all coordinates, or None, got {bounds!r:.80}."
        )
    low, high = (None, None) if bounds is None else bounds
    given = {
        "x0": x0,
        "sigma0": sigma0,
        "the low bound": -np.inf if low is None else low,
        "the high bound": np.inf if high is None else high,
    }
    arrays = {name: real_array(name, value) for name, value in given.items()}
    shape = arrays["x0"].shape
    limits.at_most("The size of x0", arrays["x0"].size, limits.MAX_DIMENSION)
    traced = any(isinstance(array, jax.core.Tracer) for array in arrays.values())
    for name, array in arrays.items():
        try:
            arrays[name] = (jnp if traced else np).broadcast_to(array, shape).ravel()
        except ValueError:
            raise ValueError(
                f"{name} must broadcast to the shape of x0, {shape}, got {array.shape}."
            ) from None
    space = Space(*(array.astype(dtype) for array in arrays.values()))
    if not traced:
        exact = Space(*arrays.values())
        _check(exact)
        # Round the bounds inward, so that a float32 point is also inside the float64 box.
        low = np.where(space.low < exact.low, np.nextafter(space.low, space.high), space.low)
        high = np.where(space.high > exact.high, np.nextafter(space.high, low), space.high)
        space = space._replace(low=low, high=high)
    return space._replace(x0=space.clip(space.x0))


def _check(space: Space) -> None:
    if space.x0.size == 0 or not np.isfinite(space.x0).all():
        raise ValueError("x0 must hold at least one number, and no NaN or infinity.")
    if not (np.isfinite(space.sigma0) & (space.sigma0 > 0)).all():
        raise ValueError(
            f"sigma0 must be finite and above 0, got {space.sigma0.min()} to {space.sigma0.max()}."
        )
    if not ((space.low < np.inf) & (space.high > -np.inf)).all():
        raise ValueError("bounds must not hold NaN, a low of +inf or a high of -inf.")
    if (space.low > space.high).any():
        at = int(np.argmax(space.low > space.high))
        raise ValueError(
            f"bounds: low is above high at coordinate {at} ({space.low[at]} > {space.high[at]})."
        )


def as_population(name: str, x: Any, shape: tuple[int, ...], count: int | None = None) -> Any:
    """Points `(N, *shape)` or `(N, d)` as `(N, d)`."""
    x, size = real_array(name, x), int(np.prod(shape))
    if x.ndim == 0 or x.shape[1:] not in (shape, (size,)) or count not in (None, len(x)) or not len(x):
        expected = ", ".join(map(str, ("N" if count is None else count, *shape)))
        raise ValueError(f"{name} must have shape ({expected}), got {x.shape}.")
    limits.check_search(len(x), size)
    return x.reshape(len(x), size)
