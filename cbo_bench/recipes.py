"""Defaults for each task: the budget, and the best way that we know to spend it.

They were chosen on seeds from 100 to 199. Results are reported on seeds from 0.
"""

import dataclasses
from typing import Any

_REPLACES = {"rho": "ess", "sigma0": "sigma0_scale"}  # a user's setting, and the recipe's that it displaces


@dataclasses.dataclass(frozen=True)
class Recipe:
    max_evals: int = 100_000
    # For any optimizer.
    shared: dict[str, Any] = dataclasses.field(default_factory=lambda: {"population": 256})
    optimizer: str = "cbo-adaptive"
    # For that optimizer, when none is named.
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    def best_settings(self, given: dict[str, Any], *, warm: bool) -> dict[str, Any]:
        """The recipe's settings under the user's. Stages search afresh, so a warm start goes without them."""
        overridden = {*given, *(replaced for name, replaced in _REPLACES.items() if name in given)}

        def remaining(settings: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in settings.items() if name not in overridden}

        settings = remaining(self.shared | self.settings)
        if (stages := settings.pop("stages", None)) and not warm:
            settings["stages"] = [
                remaining(stage) | {"settings": remaining(stage.get("settings", {}))} for stage in stages
            ]
        return settings | given


@dataclasses.dataclass(frozen=True)
class ControlRecipe:
    """Defaults of `cbo mpc`."""

    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    timing: dict[str, float] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)


_LOCAL = {"sigma": 0.1, "diverse": True, "settings": {"noise": "local", "anneal": 1.0}}

# One run finds the general direction. Many scattered around it, on few knots, find the ways into the tunnel.
# Ever fewer of those, the best and the most unlike, are then refined on all knots.
_TUNNEL_STAGES: list[dict[str, Any]] = [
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

_RECIPES = {
    "tunnel": Recipe(
        2_000_000, {"population": 1024}, settings={"stages": _TUNNEL_STAGES, "ess": 2.5, "anneal": 0.3}
    ),
    "double-cartpole": Recipe(2_000_000, {"population": 1024}, settings={"ess": 4, "anneal": 0.01}),
    "g1-humanoid": Recipe(30_000, {"population": 128}, settings={"sigma0_scale": 0.1, "ess": 6}),
}

_CONTROL_RECIPES = {
    # Hold the poles up from a small tilt. The benchmark's cost ends at its horizon, so this adds a running one.
    "double-cartpole": ControlRecipe(
        options={
            "start": [0.0, 3.19, 0.0],
            "running_weights": [0.0, 100.0, 10.0, 0.1],
            "interpolation": "linear",
        },
        timing={"duration": 10.0, "interval": 0.04, "horizon": 1.0, "knots": 8},
        settings={"population": 128, "iterations": 16, "noise_floor": 0.04, "sigma0": 0.2},
    ),
}


def for_task(name: str) -> Recipe:
    return _RECIPES.get(name, Recipe())


def for_control(name: str) -> ControlRecipe:
    return _CONTROL_RECIPES.get(name, ControlRecipe())
