"""All that the stages need from this layer: three decorators, and NumPy's basics on lanes.

`@stage` and `@inline` functions are numba code: loops and branches, over records. `@traced` functions are
NumPy code: formulas, over tensors. A branch is taken by all lanes or by none, so code asks `any_lane` whether
work can be skipped, and `where` for what differs between lanes.
"""

import functools
from typing import Any

import numpy as np
from numba import njit

from cbo_sim.lanes import vector
from cbo_sim.lanes.intrinsics import (
    address_of,
    any_lane,
    as_reals,
    call_for_double,
    call_for_int,
    export_lane,
    flush_denormals,
    greatest,
    lane_bits,
    least,
    lowest_bit,
    restore_mode,
)
from cbo_sim.lanes.records import Lanes, Mask, Real
from cbo_sim.lanes.tensors import Function, traced
from cbo_sim.lanes.vector import LANES, TARGET

__all__ = [
    "EPSILON",
    "HUGE",
    "IS_DOUBLE",
    "LANES",
    "TINY",
    "address_of",
    "any_lane",
    "as_reals",
    "call_for_double",
    "call_for_int",
    "cat",
    "clip",
    "either",
    "export_lane",
    "floor",
    "flush_denormals",
    "greatest",
    "inline",
    "lane_bits",
    "least",
    "less",
    "lowest_bit",
    "maximum",
    "minimum",
    "only_lane",
    "power",
    "restore_mode",
    "sqrt",
    "stage",
    "tensor",
    "total",
    "traced",
    "where",
    "zeros_like",
]

IS_DOUBLE = TARGET.precision == "float64"
EPSILON = float(np.finfo(TARGET.real).eps)
TINY, HUGE = 1e-30, 1e30

# No reference counts, exceptions or wrappers: the kernel then needs nothing from Python or numba to run.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def stage(function: Function) -> Function:
    """A function of the kernel."""
    return njit(**_OPTIONS)(function)


def inline(function: Function) -> Function:
    """A function that is copied into its callers, so that its tensors stay in registers."""
    return njit(forceinline=True, **_OPTIONS)(function)


def tensor(elements: Any) -> Lanes:
    """In traced code, a tensor from nested lists."""
    return np.array(elements, object)


@traced
def less(left: Lanes, right: Lanes) -> Mask:
    """`left < right`, which traced code cannot write with the operator."""
    return np.frompyfunc(functools.partial(vector.compare, "<"), 2, 1)(left, right)


@traced
def where(mask: Mask, if_true: Lanes, if_false: Lanes) -> Lanes:
    return np.frompyfunc(vector.select, 3, 1)(mask, if_true, if_false)


@traced
def sqrt(value: Real) -> Real:
    return vector.call("sqrt", value)


@traced
def floor(value: Real) -> Real:
    return vector.call("floor", value)


@traced
def power(base: Real, exponent: Real) -> Real:
    """Slow: it calls the C library for each lane."""
    return vector.call("pow", base, exponent)


@traced
def minimum(first: Lanes, second: Lanes) -> Lanes:
    return where(less(second, first), second, first)


@traced
def maximum(first: Lanes, second: Lanes) -> Lanes:
    return where(less(first, second), second, first)


@traced
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return minimum(maximum(value, low), high)


@traced
def cat(*parts: Lanes) -> Lanes:
    return np.concatenate([np.ravel(tensor(part)) for part in parts])


@traced
def zeros_like(value: Lanes) -> Lanes:
    return tensor(np.zeros(np.shape(value)))[()]


@traced
def total(value: Lanes) -> Real:
    """The sum of a tensor's elements, in each lane."""
    return np.sum(np.ravel(value))


@traced
def either(masks: Mask) -> Mask:
    """Whether any of a tensor's elements is true, in each lane."""
    return np.bitwise_or.reduce(np.ravel(masks))


@traced
def only_lane(lane: Real) -> Mask:
    return vector.compare("==", vector.lane_numbers(), lane)
