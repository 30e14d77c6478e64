"""Whether an accelerator is worth using for a task, and how many plans fill it."""

import contextlib
import json
import math
import time

import jax
import numpy as np

from cbo_common.compile_cache import cache_folder
from cbo_common.files import replacing
from cbo_common.forks import in_forked_process
from cbo_envs.backends.simulator import Simulator
from cbo_envs.core.task import Task
from cbo_envs.support import fingerprints
from cbo_envs.support.runtime import num_threads

FILLING_BATCH = 2048  # for each device. Smaller batches take about as long
HOST_BATCH, TRIAL_STEPS, TRIAL_SPREAD = 256, 50, 0.1


def has_accelerator() -> bool:
    return not in_forked_process() and jax.default_backend() != "cpu"


def filling_batch(backend: str) -> int | None:
    """The plans that keep all devices busy, or None for a backend that does not run a robot on one."""
    return (
        FILLING_BATCH * jax.local_device_count() if backend in ("mjx", "warp") and has_accelerator() else None
    )


def step_rates(task: Task, simulators: dict[str, Simulator], batch: int | None) -> dict[str, float]:
    """Physics steps a second, in batches of at most `batch`. They are timed once for a model on a machine."""
    counts = {name: filling_batch(name) or HOST_BATCH for name in simulators}
    counts = {name: min(count, batch or count) for name, count in counts.items()}
    machine = [jax.devices()[0].device_kind, jax.local_device_count(), num_threads(), jax.__version__]
    model = task.fingerprint()["model"]
    file = cache_folder() / "rates" / f"{fingerprints.digest([model, list(counts.items()), machine])}.json"
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        kept = json.loads(file.read_text())
        return {name: float(kept[name]) for name in simulators}
    rates = {name: _step_rate(one, counts[name]) for name, one in simulators.items()}
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        with replacing(file) as partial:
            partial.write_text(json.dumps(rates))
    return rates


def _step_rate(simulator: Simulator, count: int) -> float:
    task, rng = simulator.task, np.random.default_rng(0)
    start, knots = task.start(rng), min(task.num_knots, math.ceil(TRIAL_STEPS / task.steps_per_knot))
    plans = task.x0 + TRIAL_SPREAD * task.sigma0 * rng.normal(size=(count, *task.shape))
    for _ in range(2):  # the first compiles
        started = time.perf_counter()
        simulator.cost(start, plans, task.num_knots - knots)
    return count * knots * task.steps_per_knot / (time.perf_counter() - started)
