"""The first knots of a plan, played once, so that many ways to go on can be scored from there."""

import dataclasses
from typing import Self

import numpy as np

from cbo_envs.core.task import State
from cbo_envs.problems.playback import Playback
from cbo_envs.problems.problem import Problem


@dataclasses.dataclass(frozen=True)
class Prefix:
    """Where a problem stands after `knots` knots of a plan.

    Attributes:
        worlds: the state in each of the problem's worlds. Only a robust problem has more than one.
        costs: the running cost so far in each; `inf` once it has diverged.
    """

    knots: int
    worlds: list[State]
    costs: np.ndarray

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        worlds = problem._all_starts()
        return cls(0, worlds, np.zeros(len(worlds)))

    def extended(self, problem: Problem, plan: np.ndarray, knots: int) -> Self:
        """After `plan` has been played on to the end of its first `knots` knots."""
        with problem._simulator(self.worlds[0]) as simulator:
            played = [Playback(simulator, world, plan, range(self.knots, knots)) for world in self.worlds]
        costs = self.costs + [one.running_cost() for one in played]
        return type(self)(knots, [one.end() for one in played], costs)

    def cost(self, problem: Problem) -> float:
        """The running cost so far, over all worlds."""
        return float(problem._over_worlds(self.costs[None])[0])

    def window_costs(
        self, problem: Problem, plan: np.ndarray, windows: np.ndarray, terminal_weight: float
    ) -> np.ndarray:
        """The costs `(N,)` of going on with each of `windows` `(N, knots, nu)`, and stopping there.

        The terminal cost is taken where they end, times `terminal_weight`. `plan` holds the knots before them,
        on which a spline also depends.
        """
        # Simulators play to the end of a plan, so the windows go last. The time comes from the state.
        first = len(plan) - windows.shape[1]
        plans = np.empty((len(windows), *plan.shape))
        plans[:, :first] = plan[np.maximum(np.arange(self.knots - first, self.knots), 0)]
        plans[:, first:] = windows
        costs = problem._costs_in_worlds(self.worlds, plans, first, terminal_weight)
        return problem._over_worlds(costs + self.costs)
