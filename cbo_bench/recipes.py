"""Defaults for each task: the budget, and the best way that we know to spend it.

They were chosen on seeds from 100 to 199. Results are reported on seeds from 0.
"""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Recipe:
    max_evals: int = 100_000
    shared: dict[str, Any] = dataclasses.field(
        default_factory=lambda: {"population": 256}
    )  # for any optimizer
    optimizer: str = "cbo-adaptive"
    settings: dict[str, Any] = dataclasses.field(
        default_factory=dict
    )  # for that optimizer, when none is named

    def best_settings(self, given: dict[str, Any], *, warm: bool) -> dict[str, Any]:
        """The recipe's settings under the user's. Stages search afresh, so a warm start goes without them."""
        settings = self.shared | self.settings
        if warm:
            settings.pop("stages", None)
        elif "population" in given and "stages" in settings:
            settings["stages"] = [stage | {"population": given["population"]} for stage in settings["stages"]]
        for name, replaced in (("rho", "ess"), ("sigma0", "sigma0_scale")):
            if name in given:
                settings.pop(replaced, None)
        return settings | given


@dataclasses.dataclass(frozen=True)
class ControlRecipe:
    """Defaults of `cbo mpc`."""

    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    timing: dict[str, float] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)


# Many scattered starts on few knots find the ways into the tunnel. The best, and the most unlike, are refined.
_TUNNEL_STAGES = [
    dict(
        zip(
            ("share", "starts", "population", "knots", "rebound", "sigma", "scatter", "diverse"),
            row,
            strict=True,
        )
    )
    for row in (
        (0.34, 832, 32, 12, 0.7, 0.07, 0.2, False),
        (0.27, 256, 32, 12, 0.7, 0.025, 0.0, True),
        (0.22, 48, 32, 18, 0.8, 0.02, 0.0, True),
        (0.12, 8, 64, 25, 0.8, 0.015, 0.0, True),
        (0.05, 1, 256, 50, 0.8, 0.004, 0.0, False),
    )
]

_RECIPES = {
    "tunnel": Recipe(
        2_000_000, {"population": 1024}, settings={"stages": _TUNNEL_STAGES, "ess": 0.05, "anneal": 0.25}
    ),
    "double-cartpole": Recipe(2_000_000, {"population": 1024}, settings={"ess": 12, "anneal": 0.01}),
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
