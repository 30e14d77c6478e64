"""A function of a state, such as a cost, on what the lanes record: in the kernel if it translates, or else by XLA."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cbo_sim
from cbo_envs.backends.blocks import plain_loops
from cbo_envs.backends.reads import numbers_read
from cbo_envs.backends.translation import translated
from cbo_envs.core import extras
from cbo_envs.support.runtime import on_cpu


def lane_score(
    engine: cbo_sim.Engine,
    function: Callable[[dict[str, Any]], list[Any]],
    shapes: dict[str, tuple[int, ...]],
    also_record: Iterable[str] = (),
) -> cbo_sim.Score:
    """The numbers of the arrays that `function` returns are its terms. The caller records any `extras.INPUTS`."""
    real = engine.target.real
    with on_cpu(x64=real.itemsize == 8):
        program = jax.make_jaxpr(function)({field: np.zeros(shape, real) for field, shape in shapes.items()})
        try:
            formula = translated(program, shapes)
            masks = formula.reads()

            def evaluate(recording: cbo_sim.Recording) -> np.ndarray:
                return recording.evaluate(formula)

        except cbo_sim.UnsupportedError:
            masks, evaluate = (
                numbers_read(function, shapes),
                _by_xla(function, list(shapes), real.itemsize == 8),
            )
    wanted = {field: mask for field, mask in masks.items() if field not in extras.INPUTS}
    given = {field: shape for field, shape in shapes.items() if field in extras.INPUTS}
    readings = engine.readings(wanted | dict.fromkeys(also_record, True), given)
    return cbo_sim.Score(readings, evaluate, sum(math.prod(result.shape) for result in program.out_avals))


def _by_xla(function: Callable[[dict[str, Any]], list[Any]], fields: list[str], x64: bool) -> Any:
    def flat(values: dict[str, Any]) -> jax.Array:
        return jnp.concatenate([jnp.ravel(result) for result in function(values)])

    # With the rollouts as the last axis, XLA's loops run over contiguous memory.
    compiled = jax.jit(jax.vmap(flat, -1, -1), compiler_options=plain_loops())

    def evaluate(recording: cbo_sim.Recording) -> np.ndarray:
        with on_cpu(x64=x64):
            return np.asarray(compiled({field: recording[field] for field in fields}))

    return evaluate
