"""Small networks as plain arrays.

Beside its inputs, a network gets a code that it learns for each phase of its task. The code also scales the first
hidden layer, so that gains which change with the phase are easy to learn.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

STRIDE = 3


class Network(NamedTuple):
    weights: list[Any]  # (inputs, outputs) for each layer
    biases: list[Any]
    codes: Any  # (knots, size), with a knot at every `STRIDE` phases. The size may be 0
    gate: Any  # (size, the first layer's outputs)

    @classmethod
    def new(
        cls, inputs: int, hidden: Sequence[int], outputs: int, codes: np.ndarray, rng: np.random.Generator
    ) -> "Network":
        """Its outputs begin near zero. `codes` has a row for each phase."""

        def matrix(rows: int, columns: int) -> np.ndarray:
            return rng.standard_normal((rows, columns), np.float32) / max(rows, 1) ** 0.5

        knots = codes[np.minimum(np.arange(0, len(codes) + STRIDE, STRIDE), len(codes) - 1)]
        widths = [inputs + codes.shape[1], *hidden, outputs]
        weights = [matrix(*shape) for shape in itertools.pairwise(widths)]
        weights[-1] *= 0.01
        biases = [np.zeros(width, np.float32) for width in widths[1:]]
        return cls(weights, biases, knots.astype(np.float32), 0.3 * matrix(codes.shape[1], widths[1]))

    def code_of(self, phases: Any) -> Any:
        """Linear between the knots, so that a network's outputs do not jitter with the phase."""
        shares = np.arange(STRIDE, dtype=np.float32)[:, None] / STRIDE
        table = self.codes[:-1, None] * (1 - shares) + self.codes[1:, None] * shares
        return table.reshape(len(table) * STRIDE, table.shape[2])[phases]

    def __call__(self, inputs: Any, phases: Any, activation: Callable[[Any], Any]) -> Any:
        code = self.code_of(phases)
        values = jnp.concatenate([inputs, code], axis=1)
        for index, (weights, biases) in enumerate(zip(self.weights[:-1], self.biases[:-1], strict=True)):
            values = activation(values @ weights + biases)
            if index == 0:
                values *= 1 + code @ self.gate
        return values @ self.weights[-1] + self.biases[-1]
