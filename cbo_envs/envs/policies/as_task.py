"""A `PolicyProblem` as a task, for studies. Its plan is one knot, which holds a policy's parameters."""

import contextlib
from types import ModuleType
from typing import Any

import numpy as np

from cbo_envs.backends.simulator import Simulator, is_wild
from cbo_envs.core.task import State, Task, Terms
from cbo_envs.envs.policies.playing import play_policy
from cbo_envs.envs.policies.problem import PolicyProblem
from cbo_envs.rendering.frames import Renderer
from cbo_envs.rendering.plain import FunctionRenderer
from cbo_envs.support import fingerprints

TERM = "episodes"


class ParameterTask(Task):
    """Its one step plays the episodes, and leaves their cost in the state."""

    backends = ("own",)

    def __init__(self, search: PolicyProblem) -> None:
        self.search = search
        super().__init__(
            name=f"{search.problem.task.name}-policy",
            nu=search.shape[0],
            horizon=1,
            num_knots=1,
            max_timestep=None,
            interpolation="zero",
            running_cost=None,
            terminal_cost=lambda state: {TERM: state["cost"]},
            bounds=None,
            x0=search.x0,
            sigma0=search.sigma0,
            success_cost=None,
        )
        self._inspect_costs()

    def own_simulator(self) -> Simulator:
        return _Episodes(self)

    def start(self, rng: np.random.Generator) -> State:
        return {"parameters": self.search.x0.copy(), "cost": np.zeros(())}

    def features(self, states: State, xp: ModuleType = np) -> Any:
        return states["parameters"]

    def _fingerprint_physics_and_costs(self, computations: dict[str, str]) -> dict[str, str]:
        search = self.search
        parts = {f"episodes' {name}": value for name, value in search.problem.fingerprint().items()}
        probe = search.policy(search.x0 + search.sigma0).act(search.units.mean + search.units.scale)
        return parts | {
            "policy": fingerprints.digest(
                [fingerprints.rounded(probe), search.rollouts_per_plan, search.length]
            )
        }

    def renderer(self, width: int, height: int) -> Renderer:
        def last_frame(state: State) -> np.ndarray:
            problem = self.search.problem
            *trail, last = play_policy(problem, self.search.policy(state["parameters"]), 0).states
            with contextlib.closing(problem.task.renderer(width, height)) as renderer:
                return renderer.draw(last, trail)

        return FunctionRenderer(last_frame)


class _Episodes(Simulator):
    task: ParameterTask

    def cost(self, state: State, plans: Any, first_knot: int = 0, terminal_weight: float = 1.0) -> np.ndarray:
        rows, is_sound = np.asarray(plans, float)[:, 0], ~is_wild(plans)
        return np.where(is_sound, self.task.search.cost(np.where(is_sound[:, None], rows, 0)), np.inf)

    def advance(self, states: State, controls: np.ndarray) -> tuple[State, Terms, np.ndarray]:
        costs = self.cost(states, controls)
        return {"parameters": controls[:, 0], "cost": costs}, {}, np.isinf(costs)

    def terminal(self, states: State, controls: np.ndarray | None = None) -> Terms:
        return {TERM: states["cost"]}
