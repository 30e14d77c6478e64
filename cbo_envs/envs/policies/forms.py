"""The forms of a policy: layers in NumPy, or the user's own function in `jax.numpy`."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from cbo_common import checks
from cbo_envs.support.runtime import on_cpu
from cbo_envs.support.tracing import trace_once

MLP = (16,)
MAX_PARAMETERS = 100_000
OUTPUT_SPREAD = 0.25  # of an output under the first noise, in half-ranges of its control


class Layers:
    """Affine maps with `tanh` between them. One alone is a linear policy."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int) -> None:
        widths = [inputs, *(checks.whole("a hidden layer's width", width) for width in hidden), outputs]
        self._shapes = [(after, before + 1) for before, after in itertools.pairwise(widths)]
        sizes = [rows * columns for rows, columns in self._shapes]
        self._edges, self.hidden = np.cumsum([0, *sizes]), tuple(widths[1:-1])
        _check_size(self._edges[-1])
        scales = np.repeat([columns**-0.5 for _, columns in self._shapes], sizes)
        self.x0 = scales * np.random.default_rng(0).normal(size=len(scales))
        self.sigma0 = OUTPUT_SPREAD * scales
        self.x0[self._edges[-2] :] = 0

    def matrices(self, parameters: np.ndarray) -> list[np.ndarray]:
        """For each layer `(..., outputs, inputs + 1)`. The last column is the bias."""
        parts = zip(itertools.pairwise(self._edges), self._shapes, strict=True)
        return [parameters[..., a:b].reshape(*parameters.shape[:-1], *shape) for (a, b), shape in parts]

    def __call__(self, parameters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """A row of `parameters` for each of the `inputs`."""
        for index, matrix in enumerate(self.matrices(parameters)):
            inputs = (
                np.einsum("noi,ni->no", matrix[..., :-1], np.tanh(inputs) if index else inputs)
                + matrix[..., -1]
            )
        return inputs


@dataclasses.dataclass
class Function:
    """`function(parameters, observation) -> control`, where `parameters` is a pytree like `first`."""

    function: Callable[[Any, Any], Any]
    first: Any

    def __post_init__(self) -> None:
        flat, self.unflatten = ravel_pytree(
            jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), self.first)
        )
        _check_size(flat.size)
        self.x0, self.sigma0 = np.asarray(flat, float), np.full(flat.size, 0.1)
        self._batched = jax.jit(
            jax.vmap(lambda row, observation: self.function(self.unflatten(row), observation))
        )

    def __call__(self, parameters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        rows = np.minimum(np.arange(len(inputs) + -len(inputs) % 32), len(inputs) - 1)  # few sizes to compile
        with on_cpu(x64=False):
            controls = self._batched(parameters[rows].astype(np.float32), inputs[rows].astype(np.float32))
        return np.asarray(controls, float)[: len(inputs)]


def make_form(policy: Any, parameters: Any, inputs: int, outputs: int) -> Layers | Function:
    if callable(policy) != (parameters is not None):
        raise ValueError("A policy function(parameters, observation) and its first parameters= go together.")
    if callable(policy):
        form = Function(policy, parameters)
        first = form.unflatten(jax.numpy.asarray(form.x0, np.float32))
        shape = trace_once("policy", policy, first, np.zeros(inputs, np.float32))
        if getattr(shape, "shape", None) != (outputs,):
            raise ValueError(
                f"policy must return a control of shape ({outputs},), got {checks.shown(shape)}."
            )
        return form
    if isinstance(policy, tuple | list):
        return Layers(inputs, policy, outputs)
    named: dict[str, tuple[int, ...]] = {"linear": (), "mlp": MLP}
    return Layers(
        inputs, named[checks.choice("policy", "linear" if policy is None else policy, named)], outputs
    )


def _check_size(count: int) -> None:
    if not 0 < count <= MAX_PARAMETERS:
        raise ValueError(f"The policy has {count:,} parameters; it needs from 1 to {MAX_PARAMETERS:,}.")
