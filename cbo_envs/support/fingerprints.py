"""Hashes of data, of MuJoCo models and of what a function computes. They are the same in every process."""

import functools
import hashlib
import itertools
import re
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import mujoco
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Where files lie, names, and what only pictures use. The time step belongs to the task's grid.
_IDLE_MODEL_FIELDS = re.compile(
    r"n?paths|.*_pathadr|n?names(_map)?|name_.*|nbuffer|signature|vis|stat|opt|timestep|n?tex(data|_.*)?|light_.*"
)
# Parameters of JAX's operations that hold labels and the rules for derivatives.
_IDLE_PARAMETERS = re.compile(
    r"name|weak_type|result_avals|debug_info|jvp_.*|fwd_.*|bwd|out_trees|ctx_mesh|.*shardings?|.*_layouts"
)
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "mujoco")


def digest(value: Any) -> str:
    """A hash of numbers, text, arrays, traced programs and functions, in any nesting of containers."""
    hasher = hashlib.sha256()
    for piece in _pieces(value, set()):
        data = piece if isinstance(piece, bytes) else piece.encode()
        hasher.update(len(data).to_bytes(8, "little") + data)
    return hasher.hexdigest()[:16]


def of_model(model: mujoco.MjModel) -> str:
    fields = {"meaninertia": model.stat.meaninertia}  # it scales the solver's tolerance
    for owner in (model, model.opt):
        for name in dir(owner):
            if name.startswith("_") or _IDLE_MODEL_FIELDS.fullmatch(name):
                continue
            if not callable(value := getattr(owner, name)):
                fields[name] = value
    return digest(fields)


def of_computation(function: Callable[..., Any], *arguments: Any) -> str:
    """A hash of the operations that `function` traces to, with their constants and the names of its results."""

    def trace(x64: bool) -> Any:
        with jax.enable_x64(x64):
            # A new function each time, because JAX remembers the trace of one that it has seen.
            return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)

    try:
        program, results = trace(True)  # in which a weight of 1e-50 is not 0
    except TypeError:  # it is written for float32 alone
        program, results = trace(False)
    return digest([program, str(jax.tree.structure(results))])


def rounded(value: Any) -> Any:
    """An array to the digits of float32, so that it is the same if `jax.numpy` made it with or without x64."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return array.astype(np.int64)
    mantissa, exponent = np.frexp(array.astype(float))
    return np.ldexp(mantissa.astype(np.float32).astype(float), exponent)


def _pieces(value: Any, seen: set[int]) -> Iterator[str | bytes]:
    """`seen` holds the functions and objects that are already described, as they may refer to each other."""
    if isinstance(value, jax.Array):
        yield from _pieces(rounded(value), seen)
    elif isinstance(value, np.dtype):
        yield _kind(value)
    elif isinstance(value, bool | int | float) or value is None:
        yield float(value).hex() if isinstance(value, float) else str(value and int(value))
    elif isinstance(value, str | bytes):
        yield value
    elif isinstance(value, np.ndarray | np.generic) or hasattr(type(value), "__array__"):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}"
        yield from _pieces(array.tolist(), seen) if array.dtype == object else [array.tobytes()]
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])), seen)
    elif isinstance(value, set | frozenset):
        yield from sorted(digest(item) for item in value)
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _pieces(item, seen)
    elif isinstance(value, ClosedJaxpr):
        yield from _pieces(_operations(value.jaxpr, value.consts), seen)
    elif isinstance(value, Jaxpr):
        yield from _pieces(_operations(value), seen)
    elif isinstance(value, mujoco.MjModel):
        yield of_model(value)
    elif id(value) not in seen:
        if isinstance(value, types.FunctionType) or not _is_from_a_library(type(value)):
            seen.add(id(value))
        yield from _pieces(_contents(value), seen)


def _operations(program: Jaxpr, constants: Sequence[Any] = ()) -> list[Any]:
    """The program without names, places in the source, or the choice between 32 and 64 bits."""
    known: dict[Any, Any] = {}  # each variable's number, or the hash of its value
    numbers = itertools.count()

    def new(variables: Any) -> list[Any]:
        known.update({variable: next(numbers) for variable in variables})
        return [variable.aval.shape for variable in variables]

    def old(variables: Any) -> list[Any]:
        return [digest(rounded(v.val)) if isinstance(v, Literal) else known[v] for v in variables]

    known.update({v: digest(rounded(value)) for v, value in zip(program.constvars, constants, strict=False)})
    described: list[Any] = [new(program.constvars[len(constants) :]), new(program.invars)]
    for equation in program.eqns:
        name, given, made = equation.primitive.name, equation.invars, equation.outvars
        if name == "convert_element_type" and _same_kind(given[0], made[0]):
            known[made[0]] = old(given)[0]
        else:
            parameters = {k: v for k, v in equation.params.items() if not _IDLE_PARAMETERS.fullmatch(k)}
            described.append([name, old(given), parameters, new(made)])
    return [*described, old(program.outvars)]


def _same_kind(one: Any, other: Any) -> bool:
    return _kind(one.aval.dtype) == _kind(other.aval.dtype)


def _kind(dtype: Any) -> str:
    return re.sub("32|64", "", str(dtype))


def _is_from_a_library(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] in _LIBRARIES


def _contents(value: Any) -> Any:
    """What decides the behaviour of something that JAX does not look into, such as a callback."""
    if hasattr(value, "callback_func"):  # JAX's wrapper around a callback
        return value.callback_func
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.FunctionType) and not _is_from_a_library(value):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _values_used(value)]
    if isinstance(value, types.ModuleType | type | types.FunctionType):
        return value.__name__
    if hasattr(value, "__dict__") and not _is_from_a_library(type(value)):
        return [vars(value), vars(type(value)).get("__call__")]
    return re.sub(r"0x[0-9a-f]+", "", repr(value))


def _values_used(function: types.FunctionType) -> list[Any]:
    """Its closure, the globals that it names, and what it names of the modules among them."""
    names = sorted(names_in(function.__code__))
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [value for value in values if isinstance(value, types.ModuleType)]:
        if module.__name__.partition(".")[0] not in _LIBRARIES:
            values += [vars(module)[name] for name in names if name in vars(module)]
    return values


def names_in(code: types.CodeType) -> set[str]:
    inner = [names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return set(code.co_names).union(*inner)
