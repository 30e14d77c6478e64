"""From a cost that JAX has traced to a `cbo_sim.Formula`. Arrays come apart into their numbers, and truths are 0 or 1.

Loops, indices that depend on the state, random numbers and large networks do not translate.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from cbo_sim import Formula, UnsupportedError

LARGEST_INTEGER = 2**24  # that float32 holds exactly

_SAME = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "max": "maximum",
    "min": "minimum",
    "and": "multiply",
    "or": "maximum",
    "lt": "less",
    "le": "less_equal",
    "eq": "equal",
    "atan2": "arctan2",
    "asin": "arcsin",
    "acos": "arccos",
    "pow": "power",
    "rem": "fmod",
} | {name: name for name in ("abs", "sqrt", "floor", "sin", "cos", "exp", "log", "log1p", "tanh")}
# From `Formula.apply` and the arguments.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "neg": lambda apply, a: apply("multiply", a, -1.0),
    "square": lambda apply, a: apply("multiply", a, a),
    "rsqrt": lambda apply, a: apply("divide", 1.0, apply("sqrt", a)),
    "ceil": lambda apply, a: apply("subtract", 0.0, apply("floor", apply("subtract", 0.0, a))),
    "atan": lambda apply, a: apply("arctan2", a, 1.0),
    "logistic": lambda apply, a: apply(
        "divide", 1.0, apply("add", 1.0, apply("exp", apply("multiply", a, -1.0)))
    ),
    "not": lambda apply, a: apply("subtract", 1.0, a),
    "gt": lambda apply, a, b: apply("less", b, a),
    "ge": lambda apply, a, b: apply("less_equal", b, a),
    "ne": lambda apply, a, b: apply("subtract", 1.0, apply("equal", a, b)),
    "is_finite": lambda apply, a: apply("less", apply("abs", a), math.inf),
    "clamp": lambda apply, low, a, high: apply("minimum", apply("maximum", a, low), high),
    "sign": lambda apply, a: apply(
        "where", apply("less", 0.0, a), 1.0, apply("where", apply("less", a, 0.0), -1.0, a)
    ),
}
_REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "multiply",
    "reduce_max": "maximum",
    "reduce_min": "minimum",
    "reduce_and": "multiply",
    "reduce_or": "maximum",
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# They only move numbers. These of their arguments hold those, and the others are indices.
_MOVES: dict[str, tuple[int, ...]] = {"pad": (0, 1), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}
_MOVES |= dict.fromkeys(("gather", "dynamic_slice", "rev", "tile", "split", "unstack"), (0,))
_FOR_FLOATS_ONLY, _FOR_TRUTHS_ONLY = ("div", "pow"), ("and", "or", "not", "reduce_and", "reduce_or")


def translated(program: Any, shapes: dict[str, tuple[int, ...]]) -> Formula:
    """`program` is the closed jaxpr of a function of a dict of fields. Its results are flattened, one after another.

    Raises `UnsupportedError` if it does not translate.
    """
    formula = Formula(shapes)
    results = _run(formula, program, [formula.inputs[field] for field in sorted(shapes)])
    formula.results = [number for result in results for number in result.flat]
    return formula


def _as_objects(value: Any) -> np.ndarray:
    kind = getattr(jax.typeof(value).dtype, "kind", "")  # a random key has none
    if kind != "f" and (
        kind not in ("b", "i", "u") or np.any(np.abs(np.asarray(value, float)) > LARGEST_INTEGER)
    ):
        raise UnsupportedError(["a constant that is no small number"])
    return np.asarray(value, float).astype(object)


def _is_known(array: np.ndarray) -> bool:
    return all(isinstance(number, float) for number in array.flat)


def _run(formula: Formula, program: Any, arguments: list[np.ndarray]) -> list[np.ndarray]:
    jaxpr = program.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(_as_objects, program.consts), *arguments], strict=True)
    )

    def read(variable: Any) -> np.ndarray:
        return _as_objects(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [read(variable) for variable in equation.invars]
        if equation.effects:
            raise UnsupportedError(["an effect, such as printing"])
        if name in _CALLS:
            results = _run(formula, equation.params[_CALLS[name]], given)
        else:
            result = _rearranged(equation, given)
            result = _computed(formula.apply, equation, given) if result is None else result
            results = _left_to_jax(equation, given) if result is None else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _rearranged(equation: Any, given: list[np.ndarray]) -> np.ndarray | None:
    """The commonest moves, for which JAX would take milliseconds each."""
    parameters, shape = equation.params, equation.outvars[0].aval.shape
    match equation.primitive.name:
        case "slice":
            steps = parameters["strides"] or (1,) * len(shape)
            index: Any = (*map(slice, parameters["start_indices"], parameters["limit_indices"], steps), ...)
            return given[0][index]
        case "squeeze" | "copy" | "stop_gradient":
            return given[0].reshape(shape)
        case "reshape" if parameters["dimensions"] is None:
            return given[0].reshape(shape)
        case "transpose":
            return given[0].transpose(parameters["permutation"])
        case "broadcast_in_dim":
            new_axes = set(range(len(shape))) - set(parameters["broadcast_dimensions"])
            return np.broadcast_to(np.expand_dims(given[0], sorted(new_axes)), shape)
        case "concatenate":
            return np.concatenate(given, parameters["dimension"])
        case "stack":
            return np.stack(given, parameters["axis"])
    return None


def _computed(apply: Callable[..., np.ndarray], equation: Any, given: list[np.ndarray]) -> np.ndarray | None:
    name, parameters, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    kind = getattr(result.dtype, "kind", "")
    if kind not in ("f", "i", "b"):
        return None
    if not all(array.size for array in given):
        return (
            np.zeros(result.shape).astype(object)
            if name in ("dot_general", "reduce_sum") or not result.size
            else None
        )
    if (name in _FOR_FLOATS_ONLY and kind != "f") or (name in _FOR_TRUTHS_ONLY and kind != "b"):
        return None
    if name in _SAME:
        return apply(_SAME[name], *given)
    if name in _COMPOSED:
        return _COMPOSED[name](apply, *given)
    if name in _REDUCTIONS:
        return _reduced(apply, _REDUCTIONS[name], given[0], parameters["axes"])
    if name == "select_n" and len(given) == 3:
        return apply("where", given[0], given[2], given[1])
    if name == "integer_pow" and parameters["y"]:
        power = functools.reduce(functools.partial(apply, "multiply"), given * abs(parameters["y"]))
        return power if parameters["y"] > 0 else apply("divide", 1.0, power)
    if name == "dot_general":
        return _product(apply, given, *parameters["dimension_numbers"]).reshape(result.shape)
    if name == "convert_element_type":
        was = equation.invars[0].aval.dtype.kind
        if kind == "b":
            return _COMPOSED["ne"](apply, given[0], 0.0)
        return given[0] if result.dtype.itemsize >= 4 and (kind == "f" or was in "bi") else None
    return None


def _reduced(apply: Callable[..., np.ndarray], operation: str, array: np.ndarray, axes: Any) -> np.ndarray:
    rows = np.moveaxis(array, axes, range(len(axes)))
    rows = rows.reshape(-1, *rows.shape[len(axes) :])
    return functools.reduce(functools.partial(apply, operation), (rows[row, ...] for row in range(len(rows))))


def _product(
    apply: Callable[..., np.ndarray], sides: list[np.ndarray], summed: Any, batch: Any
) -> np.ndarray:
    """`(batch, the left side's other axes, the right side's)`, each flattened."""
    left, right = (
        np.moveaxis(side, [*own, *shared], range(len(own) + len(shared))).reshape(
            math.prod(side.shape[axis] for axis in own), math.prod(side.shape[axis] for axis in shared), -1
        )
        for side, own, shared in zip(sides, summed, batch, strict=True)
    )
    return _reduced(apply, "add", apply("multiply", left[..., None], right[..., None, :]), [0])


def _left_to_jax(equation: Any, given: list[np.ndarray]) -> list[np.ndarray]:
    """An operation on constants, or one that moves numbers. JAX then moves their places in a list of them."""
    primitive, parameters = equation.primitive, dict(equation.params)
    moved, arguments, numbers = _MOVES.get(primitive.name, ()), [], list[Any]()
    for index, (array, variable) in enumerate(zip(given, equation.invars, strict=True)):
        if index in moved and variable.aval.dtype in (np.float32, np.float64, np.int32, np.int64):
            places = np.arange(len(numbers), len(numbers) + array.size).reshape(array.shape)
            arguments.append(places.astype(variable.aval.dtype))
            numbers += array.flat
        elif index not in moved and _is_known(array):
            arguments.append(array.astype(variable.aval.dtype))
        else:
            raise UnsupportedError([f"the operation {primitive.name}"])
    if "fill_value" in parameters:
        parameters["fill_value"] = -1
    results = primitive.bind(*arguments, **parameters)
    results = results if primitive.multiple_results else [results]
    if not moved:
        return [_as_objects(result) for result in results]
    if any(np.any(np.asarray(places) < 0) for places in results):
        raise UnsupportedError(["an index past an array's end"])
    return [np.array(numbers, object)[np.asarray(places).astype(int), ...] for places in results]
