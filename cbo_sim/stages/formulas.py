"""The kernel's second entry: an interpreter of formulas. It spares each cost a compilation, and each call XLA."""

import math

import numpy as np

from cbo_sim.lanes.language import (
    LANES,
    as_reals,
    floor,
    flush_denormals,
    inline,
    restore_mode,
    sqrt,
    stage,
    where,
)
from cbo_sim.lanes.records import Real
from cbo_sim.memory import instructions as operations
from cbo_sim.memory.instructions import BLOCK, Instruction, Program
from cbo_sim.memory.probes import Recorder
from cbo_sim.memory.tree import Cell


@stage
def evaluate(program: Program, recorder: Recorder) -> None:
    """On each sample that has been recorded."""
    mode = flush_denormals()
    for first in range(0, recorder.filled, BLOCK):
        for index in range(program.count):
            _execute(
                program, program.instructions[index], recorder, first, min(BLOCK, recorder.filled - first)
            )
    restore_mode(mode)


@inline
def _execute(program: Program, step: Instruction, recorder: Recorder, first: int, count: int) -> None:
    operation, registers, constant = step.operation, program.registers, step.constant
    result, row = registers[BLOCK * step.result], step.first * recorder.capacity + first
    a, b, c = registers[BLOCK * step.first], registers[BLOCK * step.second], registers[BLOCK * step.third]
    if operation == operations.LOAD:
        _copy(result, recorder.buffer[row], count)
    elif operation == operations.STORE:
        _copy(program.results[row], b, count)
    elif operation < operations.SIN:
        for k in range(count):
            result[k].value = _in_lanes(operation, a[k].value, b[k].value, c[k], constant)
    else:
        for k in range(count * LANES):
            as_reals(result)[k] = _in_c(operation, as_reals(a)[k], as_reals(b)[k])


@inline
def _copy(target: Cell, source: Cell, count: int) -> None:
    for k in range(count):
        target[k].value = source[k].value


@inline
def _in_lanes(operation: int, a: Real, b: Real, c: Cell, constant: Real) -> Real:
    if operation == operations.CONSTANT:
        return constant
    if operation == operations.ADD:
        return a + b
    if operation == operations.SUBTRACT:
        return a - b
    if operation == operations.MULTIPLY:
        return a * b
    if operation == operations.DIVIDE:
        return a / b
    if operation == operations.MAXIMUM:  # NaN if either is
        return where((a < b) | ~(b == b), b, a)
    if operation == operations.MINIMUM:
        return where((b < a) | ~(b == b), b, a)
    if operation == operations.LESS:
        return where(a < b, 1.0, 0.0)
    if operation == operations.LESS_EQUAL:
        return where(a <= b, 1.0, 0.0)
    if operation == operations.EQUAL:
        return where(a == b, 1.0, 0.0)
    if operation == operations.WHERE:
        return where(a > 0.0, b, c.value)
    if operation == operations.ABS:
        return abs(a)
    if operation == operations.SQRT:
        return sqrt(a)
    return floor(a)


@inline
def _in_c(operation: int, a: float, b: float) -> float:
    if operation == operations.SIN:
        return math.sin(a)
    if operation == operations.COS:
        return math.cos(a)
    if operation == operations.ARCTAN2:
        return math.atan2(a, b)
    if operation == operations.ARCSIN:
        return math.asin(a)
    if operation == operations.ARCCOS:
        return math.acos(a)
    if operation == operations.EXP:
        return math.exp(a)
    if operation == operations.LOG:
        return math.log(a)
    if operation == operations.LOG1P:
        return math.log1p(a)
    if operation == operations.TANH:
        return math.tanh(a)
    if operation == operations.POWER:
        return math.pow(a, b)
    return np.fmod(a, b)
