"""Steer a point past disks and over a wall into a tunnel: a long horizon with a wide local minimum."""

import functools
from typing import Any

import numpy as np

from cbo_envs.core.task import Scores, State
from cbo_envs.tasks.listing import Listing
from cbo_envs.tasks.tunnel import check
from cbo_envs.tasks.tunnel.model import TunnelModel
from cbo_envs.tasks.tunnel.picture import TunnelMap, TunnelRenderer


class Tunnel(TunnelModel):
    """The tunnel's model, joined with the pictures, the check and the planner that read it."""

    def renderer(self, width: int, height: int) -> TunnelRenderer:
        return TunnelRenderer(self, width, height)

    def top_view(self, start: State) -> TunnelMap:
        return TunnelMap(self, start["disks"])

    def independent_scores(self, start: State, plans: np.ndarray) -> Scores:
        costs, successes = check.evaluate(self, start["disks"], plans)
        return Scores("NumPy, float64", costs, successes)

    def reference_plan(self, start: State) -> np.ndarray | None:
        plan = _plan_for_layout(self, np.asarray(start["disks"], float).tobytes())
        return None if plan is None else plan.copy()


@functools.lru_cache(maxsize=256)
def _plan_for_layout(task: Tunnel, disks: bytes) -> np.ndarray | None:
    from cbo_envs.tasks.tunnel import planner  # SciPy's solvers are slow to import

    return planner.reference_plan(task, np.frombuffer(disks).reshape(-1, 2))


_LOCAL = {"sigma": 0.1, "diverse": True, "settings": {"noise": "local", "anneal": 1.0}}

# One run finds the general direction. Many scattered around it, on few knots, find the ways into the tunnel.
# Ever fewer of those, the best and the most unlike, are then refined on all knots.
_STAGES: list[dict[str, Any]] = [
    {"share": 0.2, "starts": 4, "population": 32, "knots": 3, "sigma": 0.05},
    {
        "share": 31,
        "starts": 1536,
        "population": 16,
        "knots": 6,
        "rebound": 0.4,
        "sigma": 0.045,
        "scatter": 0.11,
    },
    {"share": 25, "starts": 1536, "population": 16} | _LOCAL,
    {"share": 18, "starts": 384, "population": 16} | _LOCAL,
    {"share": 15, "starts": 64, "population": 32} | _LOCAL,
    {"share": 8, "starts": 8, "population": 64} | _LOCAL,
    {"share": 2.8, "starts": 1, "population": 128} | _LOCAL,
]

LISTING = Listing(
    name="tunnel",
    env_id="cbo/Tunnel-v0",
    task_class=Tunnel,
    recipe={
        "max_evals": 2_000_000,
        "shared": {"population": 1024},
        "settings": {"stages": _STAGES, "ess": 2.5, "anneal": 0.3},
    },
)
