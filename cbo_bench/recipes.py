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
        if "rho" in given:
            settings.pop("ess", None)
        return settings | given


@dataclasses.dataclass(frozen=True)
class ControlRecipe:
    """Defaults of `cbo mpc`."""

    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    timing: dict[str, float] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)


_RECIPES = {
    "tunnel": Recipe(2_000_000, {"population": 1024}),
    "double-cartpole": Recipe(2_000_000, {"population": 1024}, settings={"ess": 12}),
    "g1-humanoid": Recipe(30_000, {"population": 128}, settings={"sigma0_scale": 0.1, "ess": 10}),
}

_CONTROL_RECIPES = {
    # Hold the poles up from a small tilt. The benchmark's cost ends at its horizon, so this adds a running one.
    "double-cartpole": ControlRecipe(
        options={"start": [0.0, 3.19, 0.0], "running_weight": 1.0},
        timing={"duration": 10.0, "interval": 0.04, "horizon": 0.8, "knots": 10},
        settings={"population": 256, "iterations": 8},
    ),
}


def for_task(name: str) -> Recipe:
    return _RECIPES.get(name, Recipe())


def for_control(name: str) -> ControlRecipe:
    return _CONTROL_RECIPES.get(name, ControlRecipe())
