"""Finds out which numbers of a state a cost reads, so that a backend need compute no others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var

from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask


def numbers_read(
    cost: Callable[[dict[str, Any]], Any], shapes: dict[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    """For each field, a mask. It follows slices and reshapes, and takes any other use to read all that it is given."""
    fields = {name: jax.ShapeDtypeStruct(shape, np.float32) for name, shape in shapes.items()}
    program = jax.make_jaxpr(cost)(fields).jaxpr
    masks = {name: np.zeros(shape, bool) for name, shape in shapes.items()}
    # For the variables that are plain parts of a field: the field, and which of its numbers they hold.
    parts = {
        variable: (name, np.arange(masks[name].size).reshape(shapes[name]))
        for variable, name in zip(program.invars, sorted(shapes), strict=True)
    }

    def mark(variables: list[Any]) -> None:
        for variable in variables:
            if isinstance(variable, Var) and variable in parts:
                name, numbers = parts[variable]
                masks[name].flat[numbers.ravel()] = True

    for equation in program.eqns:
        source = equation.invars[0] if equation.invars else None
        if (
            isinstance(source, Var)
            and source in parts
            and (picked := _picked(equation, parts[source][1])) is not None
        ):
            parts[equation.outvars[0]] = parts[source][0], picked
        else:
            mark(equation.invars)
    mark(program.outvars)
    return masks


def _picked(equation: Any, numbers: np.ndarray) -> np.ndarray | None:
    """What an operation does to its argument's indices, if it only picks or reshapes."""
    name, parameters = equation.primitive.name, equation.params
    if name == "slice":
        steps = parameters["strides"] or (1,) * numbers.ndim
        slices = tuple(map(slice, parameters["start_indices"], parameters["limit_indices"], steps))
        return np.asarray(numbers[slices])
    if name == "squeeze" or (name == "reshape" and parameters["dimensions"] is None):
        return numbers.reshape(equation.outvars[0].aval.shape)
    return None


def sensors_read(task: MujocoTask) -> list[int]:
    """Those that either cost reads."""
    fields = task.all_fields()
    if "sensordata" not in fields:
        return []

    def both_costs(values: dict[str, jnp.ndarray]) -> object:
        view = MujocoState(task.model, values.__getitem__)
        return task.running_terms(view, jnp.zeros(task.nu)), task.terminal_terms(view)

    mask = numbers_read(both_costs, {field: task.field_shape(field) for field in fields})["sensordata"]
    return np.unique(np.searchsorted(task.model.sensor_adr, np.flatnonzero(mask), side="right") - 1).tolist()
