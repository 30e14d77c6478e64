"""The short task of staying on a plan: the distance from its states, beside the original task's own costs."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np

from cbo_envs import MujocoState, MujocoTask, Problem
from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.core import extras
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_envs.core.task import TERMINATION
from cbo_plan.feedback.fitting import control_scales, coordinate_weights, error_weights

FINAL_SECONDS = 0.1  # the distance at the lookahead's end costs as much as one that lasts this long
ENDING = 100.0  # what a second past the task's `terminate` costs


def staying_task(problem: Problem, lookahead: float, tick: float) -> MujocoTask:
    """Its terms are "distance", "task" and "ending", and its reference has `reference_rows`.

    It has the task's constraints but not its `Limits`, which leave feedback its room. Its knots last a `tick`, and
    its `x0` and `sigma0` are those of corrections.
    """
    task, model = problem.task, as_mujoco(problem.task).model
    weights, factors = coordinate_weights(model, error_weights(model)), problem.weights
    own_shape = problem.start["reference"].shape[1:] if "reference" in problem.start else (0,)
    minded = set(task.constraint_names) - task.limit_constraints().keys()
    size, ticks = len(weights), round(lookahead / tick)

    def distance(state: MujocoState) -> Any:
        errors = jnp.concatenate([state.qpos, state.qvel, state.act]) - state.reference[:size]
        return state.reference[size] * weights @ errors**2

    def as_the_task_sees(state: MujocoState) -> MujocoState:
        def read(field: str) -> Any:
            if field == "reference":
                return state.reference[size + 3 :].reshape(own_shape)
            return jnp.zeros(model.nu) if field == "control_change" else state._read(field)

        return MujocoState(model, read)

    def constraints(state: MujocoState, control: Any) -> dict[str, Any]:
        view, is_the_end = as_the_task_sees(state), state.reference[size + 2] > 0.5
        on_the_way = task.running_constraints(view, control)
        return {name: on_the_way[name] for name in on_the_way if name in minded} | {
            f"{name}, at the end": jnp.where(is_the_end, values / task.timestep, 0)
            for name, values in task.final_constraints(view).items()
        }

    def running(state: MujocoState, control: Any) -> dict[str, Any]:
        view, (is_on, is_the_end) = as_the_task_sees(state), state.reference[size + 1 : size + 3]
        on_the_way, at_the_end = task.running_terms(view, control), task.terminal_terms(view)
        costs = [
            sum(factors[name] * term for name, term in terms.items() if name != TERMINATION)
            for terms in (on_the_way, at_the_end)
        ]
        return {
            "distance": distance(state),
            "task": is_on * costs[0] + jnp.where(is_the_end > 0, is_the_end * costs[1] / task.timestep, 0),
            "ending": ENDING * is_on * on_the_way.get(TERMINATION, 0.0),
        }

    return MujocoTask(
        copy.copy(model),
        name=f"following {task.name}",
        horizon=ticks * tick,
        num_knots=ticks,
        running_cost=running,
        terminal_cost=lambda state: {"distance": FINAL_SECONDS * distance(state)},
        reference=np.zeros((1, size + 3 + int(np.prod(own_shape)))),
        constraints=constraints if problem.has_open_constraints and minded else None,
        x0=0.0,
        sigma0=control_scales(as_mujoco(task)) / 2,
        bounds=None,
    )


def reference_rows(
    problem: Problem, feedback: LinearFeedback, steps: np.ndarray, *, minds_after: bool
) -> np.ndarray:
    """For these physics steps of the plan: its state, the factors on the distance and on the task's running and
    terminal costs, and the task's own reference."""
    rows, start = np.minimum(steps, feedback.steps), problem.start
    factors = [(steps <= feedback.steps) | minds_after, steps < feedback.steps, steps == feedback.steps]
    parts = [feedback.qpos[rows], feedback.qvel[rows], feedback.act[rows], np.transpose(factors)]
    if "reference" in start:
        own = start["reference"].reshape(len(start["reference"]), -1)
        times = start["time"] + rows * problem.task.timestep
        before, after, share = extras.between_rows(len(own), start["reference_times"], times)
        parts.append(own[before] + share[:, None] * (own[after] - own[before]))
    return np.hstack(parts)
