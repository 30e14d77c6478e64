"""What the caller of `plan` asked for, checked before any of the budget is spent."""

import dataclasses
from typing import Any

import numpy as np

import cbo_envs
from cbo_common import checks
from cbo_common.compile_cache import keep_compiled_code
from cbo_common.forks import refuse_in_fork
from cbo_opt import registry
from cbo_opt.support.space import make_space, real_array

_NOT_THE_OPTIMIZERS = ("population", "initial_population", "restarts", "stages", "rescore")


def prepare_for(caller: str, problem: Any) -> None:
    """What every search does first."""
    refuse_in_fork(caller)
    keep_compiled_code()
    if not isinstance(problem, cbo_envs.Problem):
        raise TypeError(f"problem must come from cbo_envs.make_problem, got {type(problem).__name__}.")


@dataclasses.dataclass(frozen=True)
class PlanOptions:
    """The arrays have the shape of a plan, and `x0` is inside the bounds."""

    x0: np.ndarray
    sigma0: np.ndarray
    low: np.ndarray
    high: np.ndarray
    spread_is_given: bool
    optimizer: Any
    settings: dict[str, Any]  # for `cbo_opt.make`, without `sigma0` and `bounds`
    seed: int
    max_evals: int


def checked_options(
    problem: cbo_envs.Problem, x0: Any, optimizer: Any, settings: dict[str, Any], seed: int, max_evals: int
) -> PlanOptions:
    given, settings = "sigma0" in settings, dict(settings)
    start = problem.x0 if x0 is None else _as_plan(x0, problem.shape)
    space = make_space(
        start, settings.pop("sigma0", problem.sigma0), settings.pop("bounds", problem.bounds), float
    )
    registry.engine_factory(optimizer, {k: v for k, v in settings.items() if k not in _NOT_THE_OPTIMIZERS})
    start, sigma0, low, high = (vector.reshape(problem.shape) for vector in space)
    seed = checks.whole("seed", seed, minimum=0)
    return PlanOptions(start, sigma0, low, high, given, optimizer, settings, seed, max_evals)


def _as_plan(x0: Any, shape: tuple[int, int]) -> np.ndarray:
    if hasattr(x0, "x"):
        raise ValueError(f"x0 must be a plan, got a {type(x0).__name__}. Pass its .x.")
    plan = real_array("x0", x0)
    if plan.shape not in (shape, (shape[0] * shape[1],)):
        raise ValueError(f"x0 must have the shape of a plan, {shape}, got {plan.shape}.")
    return plan.reshape(shape)
