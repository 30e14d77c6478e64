"""The compiled kernel of each precision: from the cache, or compiled on first use."""

import os
import threading
from pathlib import Path

from cbo_sim.lanes import cache
from cbo_sim.lanes.loader import Kernel
from cbo_sim.lanes.target import PRECISIONS, Target, host_target

ENTRY = "cbo_sim.stages.rollout:run,cbo_sim.stages.formulas:evaluate"
ROLLOUTS, FORMULAS = range(2)

_kernels: dict[Target, list[Kernel]] = {}
_locks: dict[tuple[int, str], threading.Lock] = {}  # by process too, since a fork copies locks that are held


def sources() -> list[Path]:
    package = Path(__file__).parent
    return [file for folder in ("lanes", "memory", "stages") for file in (package / folder).glob("*.py")]


def target_for(precision: str) -> Target:
    if precision not in PRECISIONS:
        raise ValueError(f"precision must be one of {', '.join(PRECISIONS)}, got {precision!r}.")
    return host_target(precision)


def get_kernel(target: Target, entry: int = ROLLOUTS) -> Kernel:
    with _locks.setdefault((os.getpid(), target.precision), threading.Lock()):
        if target not in _kernels:
            code = cache.object_code(ENTRY, target, sources())
            _kernels[target] = [Kernel(code, target, one) for one in (ROLLOUTS, FORMULAS)]
        return _kernels[target][entry]


def precompile(precision: str = "float64") -> None:
    """Fill the cache now, rather than at the first rollout."""
    cache.object_code(ENTRY, target_for(precision), sources())
