"""The memory in which one thread runs the kernel."""

import functools
import itertools

import mujoco
import numpy as np

from cbo_sim.lanes import records
from cbo_sim.lanes.records import address
from cbo_sim.lanes.target import Target
from cbo_sim.memory.collision import MAX_POINTS, Point
from cbo_sim.memory.constraints import Branch, Column, Contacts, SpinContacts, Tile
from cbo_sim.memory.tree import Cell
from cbo_sim.memory.world import SCRATCH_SIZE, Job, World
from cbo_sim.model.c_functions import ray_function
from cbo_sim.model.readings import Readings
from cbo_sim.model.tables import RECORDS, Tables
from cbo_sim.recording import Recording

KEPT_VECTORS = 16  # of models, side by side as the lanes take them


class Parameters(dict[tuple[str, str], np.ndarray]):
    """The fields that may differ between lanes, by table and name. Unlike a dict, it takes weak references."""

    _serials = itertools.count()

    @functools.cached_property
    def serial(self) -> int:
        """Unlike its id, this is never another's."""
        return next(self._serials)


def parameters_of(tables: Tables) -> Parameters:
    return Parameters(
        ((table, name), tables.values[table][name].copy())  # a view would keep its whole table alive
        for table, record in RECORDS.items()
        for name, field in records.fields(record).items()
        if field.kind == "per_model"
    )


class Workspace:
    def __init__(self, tables: Tables, target: Target) -> None:
        self.target, self._nominal = target, parameters_of(tables)
        self.arrays = {
            name: records.instantiate(RECORDS[name], table, target) for name, table in tables.values.items()
        }
        self.arrays |= self._working_memory(tables)
        self.job = self.new(Job, 1)
        self.world = world = self.new(World, 1)
        for name, value in tables.constants.items():
            world[name] = value
        for name in self.arrays.keys() & records.fields(World).keys():
            world[name] = address(self.arrays[name])

        model = tables.frames.model
        self._model, self._data = model, mujoco.MjData(model)
        world["mj_model"], world["mj_data"] = model._address, self._data._address
        world["geom_xpos"], world["geom_xmat"] = address(self._data.geom_xpos), address(self._data.geom_xmat)
        world["ray_function"] = ray_function()
        self._recordings: dict[tuple[Readings, int], Recording] = {}
        self._lane_models: list[Parameters] = [self._nominal] * target.lanes
        self._stacked: dict[tuple[int, ...], dict[tuple[str, str], np.ndarray]] = {}

    def new(self, record: type, count: int) -> np.ndarray:
        return records.allocate(records.layout(record, self.target), count)

    def _working_memory(self, tables: Tables) -> dict[str, np.ndarray]:
        sizes, constants = tables.sizes, tables.constants
        rates, blocks = 2 * sizes["qvel"] + sizes["act"], sizes["blocks"]
        joints = sizes["qvel"] if sizes["bonds"] else 0
        arrays = {
            "state": self.new(Cell, constants["nstate"]),
            "act_dot": self.new(Cell, sizes["act"]),
            "rk4_start": self.new(Cell, sizes["qpos"] + sizes["qvel"] + sizes["act"]),
            "rk4_rate": self.new(Cell, rates),
            "rk4_mean": self.new(Cell, rates),
            "near": self.new(Cell, sizes["pairs"]),
            "points": self.new(Point, MAX_POINTS),
            "columns": self.new(Column, blocks * sizes["links"]),
            "branches": self.new(Branch, blocks * sizes["segments"]),
            "tiles": self.new(Tile, blocks * (blocks + 1) // 2),
            "matrix": self.new(Cell, joints * (joints + 3) // 2),
            "mixed_columns": self.new(Column, joints),
            "patterns": np.zeros(joints, np.int64),
            "masses": self.new(Cell, joints * (joints + 3) // 2),
            "live_bonds": np.zeros(sizes["bonds"], np.int64),
            "times": np.zeros(self.target.lanes),
            "odometers": np.zeros(sizes["geoms"]),
            "scratch": np.zeros(SCRATCH_SIZE),
            "awake": np.zeros(sizes["pairs"], np.int64),
            "live_rows": np.zeros(sizes["rows"], np.int64),
            "coupled": np.zeros(blocks, np.int64),
            "blocks_here": np.zeros(blocks + 1, np.int64),
            "every_pair": np.arange(sizes["pairs"], dtype=np.int64),
            "watched": np.zeros(sizes["pairs"], np.int64),
        }
        start = 0
        for part, size in tables.state_sizes.items():
            arrays[part] = arrays["state"][start : start + size]
            start += size
        for name, record, items in (
            ("plain", Contacts, "contacts"),
            ("spinning", SpinContacts, "spin_contacts"),
        ):
            group = arrays[name] = self.new(record, 1)
            live = arrays[f"live_{items}"] = np.zeros(sizes[items], np.int64)
            group["items"], group["live"] = address(self.arrays[items]), address(live)
            group["first_slot"], group["slots"] = tables.slots[items].start, len(tables.slots[items])
        return arrays

    def recording(self, readings: Readings, capacity: int) -> Recording:
        """Empty, and ready to be written."""
        if (readings, capacity) not in self._recordings:
            self._recordings[readings, capacity] = Recording(readings, capacity, self.target)
        recording = self._recordings[readings, capacity]
        recording.recorder["filled"] = 0
        return recording

    def set_models(self, models: list[Parameters | None]) -> None:
        """Give the first lanes these models. None stands for the nominal one."""
        wanted = [model or self._nominal for model in models]
        if all(new is old for new, old in zip(wanted, self._lane_models, strict=False)):
            return
        wanted += [wanted[-1]] * (self.target.lanes - len(wanted))
        self._lane_models = [Parameters()] * len(wanted)  # unknown, should this be interrupted
        key = tuple(model.serial for model in wanted)
        if key not in self._stacked:  # a closed loop comes back to the same few vectors at every command
            if len(self._stacked) >= KEPT_VECTORS:
                del self._stacked[next(iter(self._stacked))]
            distinct = wanted[:1] if len(set(key)) == 1 else wanted
            self._stacked[key] = {
                field: np.stack([one[field] for one in distinct], -1) for field in self._nominal
            }
        for (table, name), values in self._stacked[key].items():
            self.arrays[table][name] = values
        self._lane_models = wanted
