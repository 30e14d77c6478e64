"""Arithmetic on readings, which the kernel evaluates in lanes."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbo_sim.lanes import records
from cbo_sim.memory import instructions as operations
from cbo_sim.memory.instructions import Instruction
from cbo_sim.model.allow_list import UnsupportedError

MOST_WORK = 20_000  # instructions. For longer formulas, a compiler's code is worth its price
LIBRARY_WORK = 50  # of a call of the C library for each lane


@dataclasses.dataclass(frozen=True, eq=False)
class Register:
    """A number that is not known yet. Any other is a float."""


class Formula:
    """Built by `apply`, from `inputs` and floats. Operations have NumPy's names, and truths are 0 and 1.

    Attributes:
        inputs: for each field, an array of objects.
        results: to be set by the caller.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._steps: dict[tuple[Any, ...], Register] = {}  # each is an operation and its arguments
        self._work = 0
        self.inputs = {field: np.empty(shape, object) for field, shape in shapes.items()}
        for field, numbers in self.inputs.items():
            for index in range(numbers.size):
                numbers.reshape(-1)[index] = self._step(operations.LOAD, field, index)
        self.results: Sequence[Any] = ()

    def _step(self, *step: Any) -> Register:
        return self._steps.setdefault(step, Register())

    def _register(self, number: Any) -> Register:
        return (
            number if isinstance(number, Register) else self._step(operations.CONSTANT, float(number).hex())
        )

    def apply(self, name: str, *arrays: np.ndarray) -> np.ndarray:
        """To each element. Raises `UnsupportedError` once the formula is too long."""
        operation = getattr(operations, name.upper())

        def on_numbers(*numbers: Any) -> Any:
            if not any(isinstance(number, Register) for number in numbers):
                return float(getattr(np, name)(*numbers))
            self._work += LIBRARY_WORK if operation >= operations.SIN else 1
            if self._work > MOST_WORK:
                raise UnsupportedError([f"a formula of over {MOST_WORK:,} operations"])
            return self._step(operation, *map(self._register, numbers))

        results = np.empty(np.broadcast(*arrays).shape, object)
        with np.errstate(all="ignore"):
            return np.frompyfunc(on_numbers, len(arrays), 1)(*arrays, out=results)

    def _needed(self) -> list[tuple[Register | None, tuple[Any, ...]]]:
        """The steps that lead to the results, and those that store them, each after the register that it sets."""
        stores = [(operations.STORE, row, self._register(one)) for row, one in enumerate(self.results)]
        wanted, needed = {store[2] for store in stores}, []
        for step, register in reversed(self._steps.items()):
            if register in wanted:
                needed.append((register, step))
                wanted.update(part for part in step if isinstance(part, Register))
        return [*reversed(needed), *((None, store) for store in stores)]

    def reads(self) -> dict[str, np.ndarray]:
        """For each field, a mask of the numbers that the results depend on."""
        masks = {field: np.zeros(numbers.shape, bool) for field, numbers in self.inputs.items()}
        for _, (operation, *arguments) in self._needed():
            if operation == operations.LOAD:
                masks[arguments[0]].flat[arguments[1]] = True
        return masks

    def instructions(self, shapes: Mapping[str, tuple[int, ...]]) -> np.ndarray:
        """For a buffer with the rows of these fields. A register is used again, so that all stay in the cache."""
        first_rows = dict(zip(shapes, np.cumsum([0, *map(math.prod, shapes.values())]), strict=False))
        steps = self._needed()
        last_uses = {part: index for index, (_, step) in enumerate(steps) for part in step}
        places: dict[Any, int] = {}
        table, free = records.blank(Instruction, len(steps)), list(reversed(range(len(steps))))
        for index, (register, (operation, *arguments)) in enumerate(steps):
            numbers, constant = [], 0.0
            if operation == operations.LOAD:
                numbers = [first_rows[arguments[0]] + arguments[1]]
            elif operation == operations.CONSTANT:
                constant = float.fromhex(arguments[0])
            else:
                numbers = [places[part] if isinstance(part, Register) else part for part in arguments]
            used = dict.fromkeys(part for part in arguments if isinstance(part, Register))
            free += [places[part] for part in used if last_uses[part] == index]
            places[register] = 0 if register is None else free.pop()
            table[index] = (operation, places[register], *(*numbers, 0, 0, 0)[:3], constant)
        return table
