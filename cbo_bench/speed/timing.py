"""Timing two things against each other on a machine whose speed drifts."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cbo_bench.jobs import provenance
from cbo_envs.support.runtime import num_threads


def machine() -> str:
    """Such as "2 cores of AMD EPYC, with AVX-512, at commit 1a2b3c4"."""
    cores = "1 core" if num_threads() == 1 else f"{num_threads()} cores"
    text = f"{cores} of {provenance.cpu()}"
    return f"{text}, at commit {provenance.commit()}" if provenance.commit() else text


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


@dataclasses.dataclass(frozen=True)
class Figure:
    what: str
    values: list[float]  # one for each repeat
    unit: str
    detail: str = ""

    def row(self) -> tuple[str, ...]:
        spread = f"{rounded(min(self.values))} to {rounded(max(self.values))}" if len(self.values) > 1 else ""
        return self.what, f"{rounded(float(np.median(self.values)))}{self.unit}", spread, self.detail


@dataclasses.dataclass(frozen=True)
class Work:
    """A call, and how many items it gets through."""

    call: Callable[[], Any]
    items: int = 1

    def rate(self, seconds: float = 0.3) -> float:
        """Items a second, over calls that take at least `seconds` in all."""
        started, calls = time.perf_counter(), 0
        while not calls or time.perf_counter() - started < seconds:
            jax.block_until_ready(self.call())
            calls += 1
        return calls * self.items / (time.perf_counter() - started)


def speedup(what: str, ours: Work, theirs: Work, repeats: int, items: str = "rollouts") -> Figure:
    """Both are warmed up, then timed in turns, so that each ratio compares neighbouring moments."""
    ours.rate(0), theirs.rate(0)
    rates = np.array([(ours.rate(), theirs.rate()) for _ in range(repeats)])
    mine, baseline = map(rounded, np.median(rates, axis=0))
    return Figure(what, list(rates[:, 0] / rates[:, 1]), "×", f"{mine} against {baseline} {items}/s")
