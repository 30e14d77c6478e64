"""Start-up and memory, each measured in a fresh process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

from cbo_bench.speed.timing import Figure

_FIRST_COST = """
import time
started = time.perf_counter()
import cbo_envs
problem = cbo_envs.make_problem("{task}", backend="{backend}")
problem.cost(problem.x0[None])
print(time.perf_counter() - started)
"""

# VmHWM, because ru_maxrss is inherited from the parent.
_PEAK = """
import re, sys
def peak_gb():
    if sys.platform != "linux":
        return float("nan")
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
"""

_SCALING = """
import json, time, cbo_envs
from cbo_bench.speed.lanes import g1_with_running_cost
from cbo_bench.speed.rollouts import random_plans
problem = cbo_envs.make_problem({task})
plans = random_plans(problem, {count})
def seconds(batch):
    started = time.perf_counter()
    problem.cost(batch)
    return time.perf_counter() - started
tenth = plans[: len(plans) // 10]
seconds(tenth[:64])
ratios = []
for _ in range({repeats}):
    before, whole, after = seconds(tenth), seconds(plans), seconds(tenth)
    ratios.append(2 * whole / (before + after))
print(json.dumps([ratios, peak_gb()]))
"""

_LONG_RUN = """
import json, cbo_envs, cbo_opt
problem, peaks = cbo_envs.make_problem("double-cartpole"), []
cbo_opt.minimize(problem.cost, problem.x0, problem.sigma0, population=256, max_iterations=2000,
                 callback=lambda optimizer: peaks.append(peak_gb()))
print(json.dumps(1000 * (peaks[-1] - peaks[199])))
"""


def _python(code: str, **variables: str) -> Any:
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True, check=True
    )
    return json.loads(done.stdout)


def startup(repeats: int) -> Iterator[Figure]:
    def help_seconds() -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "cbo_bench", "--help"], capture_output=True, check=True)
        return time.perf_counter() - started

    yield Figure("cbo --help", [help_seconds() for _ in range(repeats)], " s")
    first = [
        _python(_FIRST_COST.format(task="double-cartpole", backend="auto"), JAX_ENABLE_COMPILATION_CACHE="0")
        for _ in range(repeats)
    ]
    yield Figure("import to the first cartpole cost, with no cache", first, " s")
    with tempfile.TemporaryDirectory() as cache:
        variables = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_ENABLE_COMPILATION_CACHE": "1"}
        for state in ("empty", "filled"):
            seconds = _python(_FIRST_COST.format(task="double-cartpole", backend="mjx"), **variables)
            yield Figure(f"the same on mjx, with the cache {state}", [seconds], " s")
    with tempfile.TemporaryDirectory() as cache:
        variables = {"CBO_CACHE_DIR": cache, "JAX_ENABLE_COMPILATION_CACHE": "0"}
        code = _FIRST_COST.format(task="g1-humanoid", backend="simd")
        yield Figure("import to the first G1 cost on simd, compiling it", [_python(code, **variables)], " s")
        later = [_python(code, **variables) for _ in range(repeats)]
        yield Figure("the same, once it is compiled", later, " s")


def scaling(repeats: int) -> Iterator[Figure]:
    for title, task, count, times in (
        ("cartpole", "'double-cartpole'", 50_000, repeats),
        ("G1 with a running cost", "g1_with_running_cost()", 10_000, min(repeats, 3)),
    ):
        ratios, peak = _python(_PEAK + _SCALING.format(task=task, count=count, repeats=times))
        yield Figure(f"{title}: time for {count:,} plans / for {count // 10:,}", ratios, "×")
        yield Figure(f"{title}: peak memory at {count:,} plans", [peak], " GB")
    yield Figure("growth of peak memory from iteration 200 to 2000", [_python(_PEAK + _LONG_RUN)], " MB")
