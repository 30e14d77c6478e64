"""Says why a rollout costs `inf`. For a MuJoCo model, it finds a time step at which it does not."""

import copy

import mujoco
import numpy as np

from cbo_envs.backends.simulator import LARGEST_VALUE, Simulator, is_wild
from cbo_envs.core.mujoco_fields import data_at, model_of
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State
from cbo_envs.problems.playback import Playback
from cbo_envs.support import mujoco_log

MOST_TRIAL_STEPS = 50_000  # in one rollout at a shorter step
_BLOW_UPS = ("BADQPOS", "BADQVEL", "BADQACC", "INERTIA")


def explain(simulator: Simulator, backend: str, starts: list[State], plan: np.ndarray) -> str:
    """For a plan that costs `inf` from one of the `starts`."""
    task = simulator.task
    if is_wild(plan[None])[0]:
        return f"The plan holds a NaN or a number beyond {LARGEST_VALUE:g}."
    start = next((one for one in starts if np.isinf(simulator.cost(one, plan[None])[0])), starts[0])
    if isinstance(task, MujocoTask) and (complaint := _mujoco_complaint(task, start, plan)):
        return complaint
    played = Playback(simulator, start, plan)
    if played.diverged:
        return (
            f"Within {len(played.at_knots) * task.knot_interval:.4g} s the state on the {backend!r} backend "
            f"holds a NaN or a number beyond {LARGEST_VALUE:g}. Try a max_timestep below {task.timestep:.4g} s."
        )
    bad = [name for name, term in played.terms().items() if not np.isfinite(term)]
    what = f"The cost term {bad[0]!r}" if bad else "The sum of the cost terms"
    return f"{what} is NaN or infinite, though the simulation is sound."


def _mujoco_complaint(task: MujocoTask, start: State, plan: np.ndarray) -> str | None:
    """MuJoCo's first warning or error in a plain `mj_step` loop, with advice. None if it has none."""
    found = _first_complaint(task, start, plan, 1)
    if found is None:
        return None
    seconds, text, is_blow_up = found
    message = f'After {seconds:.4g} s MuJoCo says: "{text}"'
    if not is_blow_up:
        return message
    split, steps = 2, task.num_knots * task.steps_per_knot
    while split <= 1024 and split * steps <= MOST_TRIAL_STEPS:
        if _first_complaint(task, start, plan, split) is None:
            return (
                f"{message} The step of {task.timestep:.4g} s is too long for this model. Try a shorter one: "
                f"this plan runs to its end with max_timestep={task.timestep / split:.4g}."
            )
        split *= 2
    return f"{message} Try a max_timestep well below {task.timestep:.4g} s, or weaker springs and actuators."


def _first_complaint(
    task: MujocoTask, start: State, plan: np.ndarray, split: int
) -> tuple[float, str, bool] | None:
    """When, what, and whether it is a blow-up, with each physics step split into this many."""
    model = copy.copy(model_of(task.model, start))
    model.opt.timestep /= split
    data, seconds = data_at(model, start), 0.0
    with mujoco_log.quiet():
        for knot in range(task.num_knots):
            for control in task.knot_controls(plan, knot).repeat(split, axis=0):
                data.ctrl = control
                try:
                    mujoco.mj_step(model, data)
                except mujoco.FatalError as error:
                    return seconds, str(error).strip(), False
                if data.warning.number.any():
                    kind = int(np.argmax(data.warning.number > 0))
                    text = mujoco.mju_warningText(kind, data.warning.lastinfo[kind])
                    return seconds, text.strip(), mujoco.mjtWarning(kind).name.endswith(_BLOW_UPS)
                seconds += model.opt.timestep
    return None
