"""The buffer into which the kernel writes readings, and formulas on them."""

import math
from collections.abc import Callable

import numpy as np

from cbo_sim.formulas import Formula
from cbo_sim.kernel import FORMULAS, get_kernel
from cbo_sim.lanes import records
from cbo_sim.lanes.records import address
from cbo_sim.lanes.target import Target
from cbo_sim.memory.instructions import BLOCK, Instruction, Program
from cbo_sim.memory.probes import Probe, Recorder
from cbo_sim.memory.tree import Cell
from cbo_sim.model.readings import Readings


class Recording(dict[str, np.ndarray]):
    """The fields, as views of a recorder's buffer with a last axis over samples and lanes. It serves one thread."""

    def __init__(self, readings: Readings, capacity: int, target: Target) -> None:
        self.capacity, self.columns = capacity, capacity * target.lanes
        self._shapes, self._target = readings.shapes, target
        self._probes = records.instantiate(Probe, readings.probes, target)
        buffer, start = records.allocate(target.real, readings.rows * self.columns), 0
        for name, shape in readings.shapes.items():
            size = math.prod(shape) * self.columns
            self[name] = buffer[start : start + size].reshape(*shape, self.columns)
            start += size
        self.recorder = recorder = records.allocate(records.layout(Recorder, target), 1)
        recorder["probes"], recorder["count"] = address(self._probes), len(self._probes)
        recorder["needs"], recorder["needs_quats"] = readings.needs, readings.needs_quats
        recorder["buffer"], recorder["capacity"] = address(buffer), capacity
        self._programs: dict[Formula, Callable[[], np.ndarray]] = {}
        self._memory: list[np.ndarray] = []  # that those point into

    def evaluate(self, formula: Formula) -> np.ndarray:
        """`(results, columns)`, of the samples so far. The next call overwrites it."""
        if formula not in self._programs:
            self._programs[formula] = self._program(formula)
        return self._programs[formula]()

    def _program(self, formula: Formula) -> Callable[[], np.ndarray]:
        target = self._target
        instructions = records.instantiate(Instruction, formula.instructions(self._shapes), target)
        registers = records.allocate(records.layout(Cell, target), BLOCK * len(instructions))
        results = records.allocate(target.real, len(formula.results) * self.columns).reshape(-1, self.columns)
        program = records.allocate(records.layout(Program, target), 1)
        program["instructions"], program["count"] = address(instructions), len(instructions)
        program["registers"], program["results"] = address(registers), address(results)
        self._memory += [instructions, registers, program]
        kernel, arguments = get_kernel(target, FORMULAS), (address(program), address(self.recorder))

        def run() -> np.ndarray:
            kernel(*arguments)
            return results

        return run
