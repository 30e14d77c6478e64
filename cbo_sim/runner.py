"""One held control after another for the same few rollouts, as environments need it. Nothing is allocated."""

import math
from collections.abc import Sequence

import numpy as np

from cbo_sim.engine import Engine
from cbo_sim.kernel import get_kernel
from cbo_sim.lanes.records import address
from cbo_sim.model.readings import Readings
from cbo_sim.recording import Recording
from cbo_sim.workspace import Parameters, Workspace


class Runner:
    """It serves one thread. Write `starts` and `controls`, call `run`, and read the rest.

    Attributes:
        starts, ends: the `STATE_FIELDS`, with a row for each rollout.
        controls: `(rollouts, nu)`, or with `each_step` `(rollouts, hold, nu)`.
        recording: the `readings`. Its columns are `(vectors, hold + 1, lanes)`: each step's start, and the end.
    """

    def __init__(
        self, engine: Engine, capacity: int, hold: int, readings: Readings, *, each_step: bool = False
    ) -> None:
        self.lanes, self.vectors = engine.lanes, math.ceil(capacity / engine.lanes)
        self._workspace = workspace = Workspace(engine._tables, engine.target)
        self._rows = np.repeat(engine._pack({}, 1)[None], 2, axis=0).repeat(capacity, axis=1)
        self.starts, self.ends = map(engine._unpack, self._rows)
        self.controls = np.zeros((capacity, *[hold] * each_step, self.starts["ctrl"].shape[1]))
        self.statuses = np.zeros(capacity)
        self.recording = Recording(readings, self.vectors * (hold + 1), engine.target)
        job = workspace.job[0]
        job["starts"], job["ends"], job["start_stride"] = *map(address, self._rows), self._rows.shape[2]
        job["plans"], job["statuses"] = address(self.controls), address(self.statuses)
        job["num_knots"], job["hold"] = (hold, 1) if each_step else (1, max(hold, 1))
        job["end_step"], job["step"] = hold, -1
        job["running"] = job["terminal"] = address(self.recording.recorder)
        workspace.world["keeps_contacts"] = readings.needs_contacts
        self._counters = [workspace.job[name] for name in ("row", "end_row", "steps_left")]
        self._counters.append(self.recording.recorder["filled"])
        self._call = get_kernel(engine.target), address(workspace.world), address(workspace.job)

    def run(self, count: int, models: Sequence[list[Parameters | None]] = ()) -> None:
        """The first `count` rollouts. Each of `models` has a variant for each lane, and gets an equal share of them."""
        if not 0 < count <= len(self.statuses):
            raise ValueError(f"count must be from 1 to {len(self.statuses)}, got {count}.")
        (row, end_row, steps_left, filled), (kernel, world, job) = self._counters, self._call
        row[0], steps_left[0], filled[0] = 0, 2**62, 0
        for share, of_lanes in enumerate(models, 1):
            self._workspace.set_models(of_lanes)
            end_row[0] = min(count, self.lanes * math.ceil(count * share / len(models) / self.lanes))
            kernel(world, job)
        if not models:
            end_row[0] = count
            kernel(world, job)
