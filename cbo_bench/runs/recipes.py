"""Defaults for a task: the budget, and the best way that we know to spend it. A built-in task lists its own."""

import dataclasses
from typing import Any

import cbo_envs
from cbo_plan.planning import CONSTRAINED_FACTOR, DEFAULT_MAX_EVALS

_REPLACES = {"rho": "ess", "sigma0": "sigma0_scale"}  # a user's setting, and the recipe's that it displaces


@dataclasses.dataclass(frozen=True)
class Recipe:
    """For the strategy "whole". The defaults serve a task that has no recipe."""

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
        stages = settings.pop("stages", None)
        if stages and not warm:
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


def for_task(name: str) -> Recipe:
    listing = cbo_envs.listings().get(name)
    return Recipe() if listing is None else Recipe(**listing.recipe)


def has_recipe(name: str) -> bool:
    listing = cbo_envs.listings().get(name)
    return listing is not None and bool(listing.recipe)


def for_strategy(name: str) -> Recipe:
    """A strategy takes only the budget from a task's recipe."""
    return Recipe(for_task(name).max_evals if has_recipe(name) else DEFAULT_MAX_EVALS, shared={})


def default_rollouts(name: str, has_constraints: bool) -> int:
    """The most that `cbo solve` spends with no flags."""
    return for_strategy(name).max_evals * (
        CONSTRAINED_FACTOR if has_constraints and not has_recipe(name) else 1
    )


def complete(
    task: str,
    optimizer: str | None,
    strategy: str | None,
    max_evals: int | None,
    settings: dict[str, Any],
    warm: bool = False,
) -> dict[str, Any]:
    """These fields of a `Request`, with the task's recipe for what is None. A strategy takes none of its settings."""
    recipe = for_task(task) if strategy is None else for_strategy(task)
    return {
        "optimizer": optimizer or recipe.optimizer,
        "strategy": strategy or "whole",
        "max_evals": recipe.max_evals if max_evals is None else max_evals,
        "settings": recipe.shared | settings if optimizer else recipe.best_settings(settings, warm=warm),
    }


def for_control(name: str) -> ControlRecipe:
    listing = cbo_envs.listings().get(name)
    return ControlRecipe() if listing is None else ControlRecipe(**listing.control_recipe)
