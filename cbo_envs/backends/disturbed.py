"""A plant's delay, pushes and sensor noise, which travel in its state, and their effect on any backend.

A push comes at the first boundary between knots that is not before its time.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from cbo_envs.backends.simulator import Simulator, batch_of, is_wild
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.models import disturbances
from cbo_envs.models.randomization import Randomization

PUSH_CYCLE = 100.0  # seconds. A start at a later time gets the pushes of an earlier cycle
MOST_ROWS, MOST_CONTROLS = 1024, 2**24  # rollouts at once, and the numbers in a knot's controls for them all


class Disturbances(NamedTuple):
    """`state["disturbances"]`. The arrays of what is switched off are empty."""

    delay: np.ndarray  # in physics steps
    sent: np.ndarray  # (longest delay, nu): the commands of the latest steps
    push_steps: np.ndarray  # the physics steps until each push. Not above 0 for one that is over
    pushes: np.ndarray  # (pushes, nv): jumps in `qvel`
    noise: np.ndarray  # the largest error of each position, velocity and activation
    offsets: np.ndarray  # the part of the errors that stays
    noise_seed: np.ndarray  # of the errors in this state. It counts the steps


def with_disturbances(
    task: MujocoTask, spread: Randomization, start: State, rng: np.random.Generator
) -> State:
    """`start`, for one plant. Until its first command arrives, the control is that of `start`."""
    if not (spread.latency or spread.push or spread.sensor_noise):
        return start
    model, seed = task.model, rng.integers(2**62)
    delay_rng, sensor_rng, push_rng = np.random.default_rng(seed).spawn(3)
    delay = round(delay_rng.uniform(0, spread.latency) / task.timestep)
    sent = np.tile(start["ctrl"], (round(spread.latency / task.timestep), 1))

    noise = offsets = np.zeros(0)
    if spread.sensor_noise:
        size = 2 * model.nv + model.na
        noise, offsets = (np.pad(part, (0, size - len(part))) for part in disturbances.sensor_noise(model))
        noise = spread.sensor_noise * noise
        offsets = spread.sensor_noise * offsets * sensor_rng.uniform(-1, 1, size)

    room = math.ceil(task.horizon / disturbances.PUSH_SECONDS[0]) if spread.push else 0
    push_steps, pushes = np.zeros(room, int), np.zeros((room, model.nv))
    now = float(start["time"]) % PUSH_CYCLE
    drawn = disturbances.draw_pushes(model, spread.push, now + task.horizon - task.knot_interval, push_rng)
    for row, (time, jump) in enumerate(push for push in drawn if push[0] > now):
        push_steps[row] = math.ceil((time - now) / task.knot_interval) * task.steps_per_knot
        pushes[row] = jump
    own = Disturbances(np.array(delay), sent, push_steps, pushes, noise, offsets, np.array(seed))
    return start | {"disturbances": own}


def sensor_errors(states: State) -> np.ndarray | None:
    """`(batch, 2 nv + na)`, or None for exact sensors. A state always has the same errors."""
    own = states.get("disturbances")
    if own is None or not own.noise.size:
        return None
    draws = [np.random.default_rng(seed).uniform(-1, 1, own.noise.shape[1]) for seed in own.noise_seed]
    return own.offsets + own.noise * np.array(draws)


def for_state(simulator: Simulator, state: State) -> Simulator:
    """A simulator that plays the disturbances of this state or batch, if it has any."""
    is_disturbed = simulator.task.state_has_extras and "disturbances" in state
    return DisturbedSimulator(simulator) if is_disturbed else simulator


class DisturbedSimulator(Simulator):
    """Plays a knot at a time on another simulator. Costs read the controls that have arrived."""

    def __init__(self, plain: Simulator) -> None:
        super().__init__(plain.task)
        self._plain = plain

    def advance(self, states: State, controls: np.ndarray) -> tuple[State, Terms, np.ndarray]:
        own, steps = states["disturbances"], controls.shape[1]
        sent = np.concatenate([own.sent, controls], axis=1)
        arrived = own.sent.shape[1] - own.delay[:, None] + np.arange(steps)
        after, terms, diverged = self._plain.advance(states, np.take_along_axis(sent, arrived[..., None], 1))
        own = own._replace(
            sent=sent[:, steps:], push_steps=own.push_steps - steps, noise_seed=own.noise_seed + steps
        )
        is_due = own.push_steps == 0
        if self.task.can_end_early:
            is_due &= ~after["ended"][:, None]
        qvel = after["qvel"] + np.einsum("bp,bpv->bv", is_due, own.pushes)
        return after | {"qvel": qvel, "disturbances": own}, terms, diverged | is_wild(controls)

    def terminal(self, states: State, controls: np.ndarray | None = None) -> Terms:
        return self._plain.terminal(states, controls)

    def cost(self, state: State, plans: Any, first_knot: int = 0, terminal_weight: float = 1.0) -> Any:
        return self.costs_in_worlds([state], plans, first_knot, terminal_weight)[:, 0]

    def costs_in_worlds(
        self, worlds: list[State], plans: Any, first_knot: int = 0, terminal_weight: float = 1.0
    ) -> Any:
        task, own, before = self.task, worlds[0]["disturbances"], self._plain.rescored
        if not own.sent.size and not own.pushes.size:  # a plan reads no sensor
            costs = self._plain.costs_in_worlds(worlds, plans, first_knot, terminal_weight)
            self.count_rescored(self._plain.rescored - before)
            return costs
        if isinstance(plans, jax.core.Tracer):
            raise TypeError("With latency or push, costs cannot be traced by JAX. Take them outside jit.")
        if "feedback" in worlds[0]:
            raise ValueError(
                "Plans with feedback gains cannot be scored with latency or push. Leave those out."
            )
        size = min(MOST_ROWS, max(1, MOST_CONTROLS // (task.steps_per_knot * task.nu)))
        count = len(worlds) * len(plans)
        parts = []
        for rows in np.array_split(np.arange(count), math.ceil(count / size)):
            world, plan = np.divmod(rows, len(plans))
            starts = batch_of(worlds[world[0] : world[-1] + 1], world - world[0])
            parts.append(self._score(starts, plans[plan].astype(float), first_knot, terminal_weight))
        # The plain simulator counts a rollout once for each knot that it leaves to C MuJoCo.
        self.count_rescored(math.ceil((self._plain.rescored - before) / (task.num_knots - first_knot + 1)))
        return np.concatenate(parts).reshape(len(worlds), -1).T

    def _score(self, starts: State, plans: np.ndarray, first_knot: int, terminal_weight: float) -> np.ndarray:
        states, costs, failed = starts, np.zeros(len(plans)), is_wild(plans)
        plans[failed] = 0
        with np.errstate(invalid="ignore", over="ignore"):
            for knot in range(first_knot, self.task.num_knots):
                states, terms, diverged = self.advance(states, self.task.knot_controls(plans, knot))
                costs += sum(terms.values())
                failed |= diverged
                # Rows that blew up begin again, or they would be tried on C MuJoCo at every knot.
                for field in ("qpos", "qvel", "act", "qacc_warmstart"):
                    states[field] = np.where(diverged[:, None], starts[field], states[field])
            costs += terminal_weight * sum(self.terminal(states).values())
        return np.where(failed | ~np.isfinite(costs), np.inf, costs)
