"""A formula as the kernel takes it: instructions on registers."""

from cbo_sim.lanes.records import Real, Record, Table, shared
from cbo_sim.memory.tree import Cell

BLOCK = 8  # samples in a register. They share the price of reading an instruction
# A truth is 0 or 1. `LOAD` and `STORE` have a row as their `first`, and `STORE` its register as its `second`.
LOAD, STORE, CONSTANT, ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM = range(9)
LESS, LESS_EQUAL, EQUAL, WHERE, ABS, SQRT, FLOOR = range(9, 16)
# These call the C library for each lane.
SIN, COS, ARCTAN2, ARCSIN, ARCCOS, EXP, LOG, LOG1P, TANH, POWER, FMOD = range(16, 27)


class Instruction(Record):
    operation: int
    result: int
    first: int
    second: int
    third: int
    constant: Real = shared()


class Program(Record):
    instructions: Table[Instruction]
    count: int
    registers: Table[Cell]
    results: Table[Cell]  # in rows as long as those of the recorder's buffer
