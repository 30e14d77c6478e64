"""What is measured, in an order that loses the least when time runs out."""

import contextlib
import dataclasses
import functools
import sys
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

import cbo_envs
from cbo_bench.speed import optimizers
from cbo_bench.speed.gpu import agreement
from cbo_bench.speed.rollouts import scoring
from cbo_envs.backends import warp
from cbo_envs.support.runtime import num_threads


class Case(NamedTuple):
    task: str
    backend: str

    def __str__(self) -> str:
        return f"{self.task} on {self.backend}"


class Sizes(NamedTuple):
    """All that differs between an accelerator and a CPU."""

    plans: tuple[int, ...]
    seconds: float  # the least for a timing
    iterations: int  # for a row of the paper's table
    is_short: bool  # whether the tasks' horizons are cut


FULL = Sizes((1000, 3000, 10_000, 30_000), 1.0, 10, is_short=False)
SMALL = Sizes((16,), 0.1, 3, is_short=True)

PAPER_CASE = Case("double-cartpole", "mjx")
QUICK_CASES = (Case("tunnel", "jax"), Case("double-cartpole", "jax"), PAPER_CASE)
CASES = (
    *QUICK_CASES,
    *(Case(task, "mjx") for task in ("g1-humanoid", "g1-walk")),
    *(Case(task, "warp") for task in ("g1-humanoid", "g1-walk") if warp.is_installed()),
    *(Case(task, "simd32") for task in ("double-cartpole", "g1-humanoid", "g1-walk")),
)
PARTS = (*agreement.TRIALS, "paper", "optimizers")
METHODS = ("cbo", "cbo-adaptive", "cem", "cma", "mppi")


@dataclasses.dataclass(frozen=True)
class Batch:
    """One case at one number of plans."""

    agreement: agreement.Agreement
    rate: float  # rollouts a second
    compile_seconds: float  # what the first call took more than a later one
    rescored: bool  # whether C MuJoCo made some of the timed rollouts


class Survey:
    """Results are kept as they come, so they can be shown even if a compilation overruns the deadline."""

    def __init__(self, parts: Collection[str], sizes: Sizes, deadline: float) -> None:
        self.sizes, self._deadline = sizes, deadline
        self.cases = [c for c in CASES if c.task in parts or (c == PAPER_CASE and "paper" in parts)]
        self.paper_methods = optimizers.paper_methods() if "paper" in parts else ()
        self.methods = METHODS if "optimizers" in parts else ()
        self.populations = sizes.plans[::2]
        self.batches: dict[Case, dict[int, Batch]] = {case: {} for case in self.cases}
        self.paper: dict[str, tuple[float, float, float]] = {}  # milliseconds: compile, mean and deviation
        self.steps: dict[tuple[str, int], float] = {}  # milliseconds, by method and population
        self._compiled_ahead: dict[tuple[Case, int], float] = {}  # seconds, by case and number of plans
        self.failures: list[str] = []
        self.out_of_memory: list[str] = []

    def run(self) -> None:
        """Every case's check, then the optimizers, then larger batches, always the quickest next."""
        first = self.sizes.plans[0]
        growing = [case for case in self.cases if case in QUICK_CASES and self._try_next_batch(case)]
        self._compile_side_by_side()  # after the paper's case, whose time to compile is a figure
        growing += [case for case in self.cases if case not in QUICK_CASES and self._try_next_batch(case)]
        for method in self.paper_methods if PAPER_CASE in growing else ():
            seconds = (2 + self.sizes.iterations) * first / self.batches[PAPER_CASE][first].rate
            self._try(f"the paper's table, {method}", seconds, functools.partial(self._time_paper, method))
        for population in self.populations:
            for method in self.methods:
                job = functools.partial(self._time_step, method, population)
                self._try(f"{method}, {population:,} plans", self.sizes.seconds, job)
        while growing := [case for case in growing if len(self.batches[case]) < len(self.sizes.plans)]:
            case = min(growing, key=self._seconds_for_next_batch)
            if not self._try_next_batch(case):
                growing.remove(case)

    def _compile_side_by_side(self) -> None:
        """MJX takes a minute for a robot, once for the first size of batch and once for all the larger ones.

        In turns that would use up the time. Nothing is timed meanwhile.
        """
        on_mjx = [case for case in self.cases if case.backend == "mjx"]
        jobs = [
            (case, count)
            for count in self.sizes.plans[:2]
            for case in on_mjx
            if count not in self.batches[case]
        ]
        last_start = time.monotonic() + (self._deadline - time.monotonic()) / 3

        def compile_one(case: Case, problem: cbo_envs.Problem, count: int) -> None:
            if (started := time.monotonic()) < last_start:
                print(f"Compiling {case}, {count:,} plans ...\n", end="", file=sys.stderr, flush=True)
                problem.cost(np.broadcast_to(problem.x0, (count, *problem.shape)))
                self._compiled_ahead[case, count] = time.monotonic() - started

        # What fails here is tried again when it is measured, and reported then.
        with ThreadPoolExecutor(num_threads()) as pool, contextlib.suppress(Exception):
            for case, count in jobs:
                pool.submit(compile_one, case, self._problem(case), count)

    def _try(self, title: str, seconds: float, job: Callable[[], None]) -> bool:
        """Whether a job of about `seconds` was done. One that fails does not stop the others."""
        if time.monotonic() + seconds > self._deadline:
            return False
        print(f"Measuring {title} ...", file=sys.stderr, flush=True)
        try:
            job()
        except Exception as error:
            if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                self.out_of_memory.append(title)
            else:
                self.failures.append(f"{title}: {type(error).__name__}: {error!s:.2000}")
            return False
        return True

    def _next_count(self, case: Case) -> int:
        return self.sizes.plans[len(self.batches[case])]

    def _seconds_for_next_batch(self, case: Case) -> float:
        """On the safe side: it may not compile again, and larger batches are mostly faster."""
        if not self.batches[case]:
            return 0.0
        *_, (count, last) = self.batches[case].items()
        compiling = last.compile_seconds + self._compiled_ahead.get((case, count), 0.0)
        if (case, self.sizes.plans[1]) in self._compiled_ahead:
            compiling = 0.0
        return compiling + 2 * self._next_count(case) / last.rate + self.sizes.seconds

    def _try_next_batch(self, case: Case) -> bool:
        count = self._next_count(case)
        job = functools.partial(self._measure_batch, case, count)
        return self._try(f"{case}, {count:,} plans", self._seconds_for_next_batch(case), job)

    def _problem(self, case: Case) -> cbo_envs.Problem:
        return cbo_envs.make_problem(
            agreement.make_task(case.task, self.sizes.is_short), backend=case.backend
        )

    def _measure_batch(self, case: Case, count: int) -> None:
        problem = self._problem(case)
        agrees, first_call = agreement.check(problem, count)
        rescored = problem.rescored
        rate = scoring(problem, count).rate(self.sizes.seconds)
        batch = Batch(agrees, rate, max(0.0, first_call - count / rate), problem.rescored > rescored)
        self.batches[case][count] = batch

    def _time_paper(self, method: str) -> None:
        """The rollouts are compiled once for all methods, and that time counts for each."""
        problem, count = self._problem(PAPER_CASE), self.sizes.plans[0]
        compiling, later = optimizers.iteration_times(problem, method, count, self.sizes.iterations)
        compiling += 1000 * self.batches[PAPER_CASE][count].compile_seconds
        self.paper[method] = compiling, float(np.mean(later)), float(np.std(later))

    def _time_step(self, method: str, population: int) -> None:
        work = optimizers.ask_and_tell(method, population)
        work.call(), work.call()  # these compile
        self.steps[method, population] = 1000 / work.rate(self.sizes.seconds / 2)
