"""What a MuJoCo task's state carries beside MjData's fields, if its costs need it.

    reference, reference_times   a motion to track; the time of its first row, and the seconds between rows
    previous_control             the latest knot that was begun
    control_change, knot_step    that knot minus the one before it, and the physics steps played of it
    ended                        whether the task's `terminate` has held
    weights                      a factor for each of the task's `term_names`
    model, disturbances          a randomized plant's fields of MjModel; its delay, pushes and sensor noise
    feedback                     a `cbo_sim.Feedback`, in a follower's rollouts: see `closed_loop/guided.py`

They travel in the state, so other values compile nothing, and a copy of the state is still a snapshot. The
functions here take one state or a batch, in NumPy or in `jax.numpy`.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.core.task import State, Task, Terms

REFERENCE_FIELDS = ("reference", "reference_times")
FIELDS = (*REFERENCE_FIELDS, "previous_control", "control_change", "knot_step", "ended", "weights")
INPUTS = ("control_change", "reference", "gain_factors")  # what costs read of all this
MAX_REFERENCE_NUMBERS = 1_000_000


def reference_rows(value: ArrayLike) -> np.ndarray:
    rows = checks.real_array("reference", value)
    if not rows.ndim or not rows.size:
        raise ValueError(f"reference must be an array with a row for each time, got shape {rows.shape}.")
    if rows.size > MAX_REFERENCE_NUMBERS:
        raise ValueError(f"reference holds {rows.size:,} numbers; the limit is {MAX_REFERENCE_NUMBERS:,}.")
    return checks.finite_array("reference", rows, rows.shape)


def between_rows(count: int, times: Any, time: Any, xp: ModuleType = np) -> tuple[Any, Any, Any]:
    """The rows of a reference before and after `time`, and the share of the latter. The ends are held."""
    position = xp.clip(xp.nan_to_num((time - times[..., 0]) / times[..., 1]), 0, count - 1)
    before = xp.floor(position).astype(int)
    return before, xp.minimum(before + 1, count - 1), position - before


def gain_factors(nominal: Any, state: State) -> Any:
    """How many times as strong as in the `nominal` MjModel each actuator is, in the model that `state` carries."""
    changes, fields = state.get("model", {}), ("actuator_gainprm", "actuator_biasprm")
    own = sum(abs(changes.get(field, getattr(nominal, field))).sum(axis=-1) for field in fields)
    usual = sum(abs(getattr(nominal, field)).sum(axis=-1) for field in fields)
    return own / np.where(usual, usual, 1)


def control_memory(control: np.ndarray) -> State:
    """The fields of a state at the start of a knot, after `control` was held."""
    return {"previous_control": control, "control_change": np.zeros_like(control), "knot_step": np.array(0)}


def remember_control(task: Task, state: State, control: Any, steps: int, xp: ModuleType = np) -> State:
    """Those fields after some steps of one knot, the first of them under `control`."""
    begins = (state["knot_step"] == 0)[..., None]
    return {
        "previous_control": xp.where(begins, control, state["previous_control"]),
        "control_change": xp.where(begins, control - state["previous_control"], state["control_change"]),
        "knot_step": (state["knot_step"] + steps) % task.steps_per_knot,
    }


class Weighted(NamedTuple):
    """A state that is not MuJoCo's dict, and so has no room for weights, together with them."""

    state: State
    weights: np.ndarray


def split_weights(task: Task, state: State) -> tuple[State, Any]:
    """The bare state, and its weights `(..., terms)` or None."""
    if isinstance(state, Weighted):
        return state
    if not task.state_has_extras or "weights" not in state:
        return state, None
    return {field: value for field, value in state.items() if field != "weights"}, state["weights"]


def join_weights(task: Task, state: State, weights: Any) -> State:
    if weights is None:
        return state
    return state | {"weights": weights} if task.state_has_extras else Weighted(state, weights)


def weigh(task: Task, terms: Terms, weights: Any) -> Terms:
    if weights is None:
        return terms
    with np.errstate(invalid="ignore"):
        return {name: term * weights[..., task.term_names.index(name)] for name, term in terms.items()}
