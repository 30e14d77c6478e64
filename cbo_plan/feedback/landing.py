"""Tunes the last steps of a law, so that many plants end well.

LQR knows neither the bounds nor how plants differ. Both matter most near the end, where no time is left to make up
for them. This is Levenberg-Marquardt on the plants' final errors, over those steps' controls and gains.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import mujoco
import numpy as np

from cbo_envs import Randomization
from cbo_envs.closed_loop.law import Law, LawPilot
from cbo_envs.closed_loop.loop import Loop, Plant
from cbo_envs.closed_loop.trials import Trials
from cbo_plan.feedback.aim import Aim
from cbo_plan.feedback.linear import Linearizer, error_weights

STEPS = 400  # that are tuned
WAYPOINTS = (100, 50)  # steps before the end
ITERATIONS = 9
FRESH_DERIVATIVES = 3  # iterations between them
DAMPINGS = np.array([0.1, 0.5, 2.5, 12.5])  # tried together, as factors on the last one that worked
MAX_JACOBIAN_NUMBERS = 5_000_000
ROUNDS = 4
WIDER = 1.5  # masses are tuned for a wider range than was asked, or its corners would hardly be met
RELIABLE = 0.9  # with a lower share of successes, the approach is tuned too
STALLED = 0.9  # a round that leaves this share of the median cost has stalled
MOSTLY = 0.5  # with a lower share of successes, the hardest plants are lost ones, which teach nothing


class _Paths(NamedTuple):
    """One law on all plants. Arrays are `(steps, plants, ...)`."""

    states: np.ndarray  # MuJoCo's whole ones
    errors: np.ndarray
    wanted: np.ndarray  # the controls before the bounds
    misses: np.ndarray  # (plants, n): the final errors, by the aim's measure

    @property
    def loss(self) -> float:
        """It grows slowly for large misses, so that one lost plant does not outweigh the others."""
        return float(np.nan_to_num(np.log1p((self.misses**2).sum(axis=1)).mean(), nan=np.inf, posinf=np.inf))


def land(
    trials: Trials,
    closest: Law,
    rival: Law,
    aim: Aim,
    worlds: Randomization,
    substeps: Sequence[int],
    scales: np.ndarray,
    rng: np.random.Generator,
) -> Law | None:
    """`closest`, tuned to succeed more often than `rival`. None if that fails, or if the robot is too large."""
    model, (_, controls, size) = trials.task.model, closest.gain.shape
    if 2 * worlds.samples * size * min(STEPS, closest.steps) * controls * (size + 1) > MAX_JACOBIAN_NUMBERS:
        return None
    wider = dataclasses.replace(worlds, mass=min(WIDER * worlds.mass, (1 + worlds.mass) / 2))

    def draw(factor: int) -> list[Plant]:
        return trials.draw(dataclasses.replace(wider, samples=factor * worlds.samples), substeps, rng)

    def rounds(start: Law, rival: Law) -> tuple[Law | None, float]:
        """Each is judged on new plants. They go on while one gains successes or lowers the median cost."""
        plants, better, share = draw(2), None, 0.0
        for _ in range(ROUNDS):
            tuned, judges = tune_landing(model, start, plants, aim, scales), draw(4)
            outcomes = trials.run([better or rival, start, tuned], judges)
            assert outcomes.successes is not None
            best, before, after = outcomes.successes.mean(axis=1)
            _, old_cost, new_cost = np.median(outcomes.costs, axis=1)
            better, share = tuned if after > best else better, max(best, after)
            if share == 1 or (after <= before and new_cost >= STALLED * old_cost):
                break
            start = tuned
            if after >= MOSTLY:
                plants = [judges[index] for index in np.argsort(outcomes.costs[2])[-len(plants) :]]
        return better, share

    tuned, share = rounds(closest, rival)
    if share >= RELIABLE:
        return tuned
    return rounds(tune_approach(model, closest, draw(2), scales), tuned or rival)[0] or tuned


def tune_approach(model: mujoco.MjModel, law: Law, plants: Sequence[Plant], scales: np.ndarray) -> Law:
    """Bring the plants close to the plan shortly before its end.

    A plant that is lost in a last fast move ends so far off that its final error shows no way back. Earlier, it does.
    """
    weights = error_weights(model)
    on_the_plan = Aim(np.zeros(len(weights)), np.diag(np.sqrt(weights)))
    for end in (law.steps - back for back in WAYPOINTS if back < law.steps):
        so_far = Law(*(getattr(law, field.name)[: end + 1] for field in dataclasses.fields(law)))
        tuned = tune_landing(model, so_far, plants, on_the_plan, scales)
        ctrl, gain = law.ctrl.copy(), law.gain.copy()
        ctrl[:end], gain[:end] = tuned.ctrl[:end], tuned.gain[:end]
        law = dataclasses.replace(law, ctrl=ctrl, gain=gain)
    return law


def tune_landing(
    model: mujoco.MjModel, law: Law, plants: Sequence[Plant], aim: Aim, scales: np.ndarray
) -> Law:
    """`scales` has the size of a large change in each control."""
    first = max(0, law.steps - STEPS)
    approach = Loop(model, LawPilot(model, [law]), plants)
    for _ in range(first):
        approach.command()
        approach.advance()
    plants = approach.plants()

    linearizer, damping = Linearizer(model), 1.0
    (paths,) = _follow(model, [law], plants, first, aim)
    if approach.stopped.any() or not np.isfinite(paths.loss):
        return law
    for iteration in range(ITERATIONS):
        if iteration % FRESH_DERIVATIVES == 0:
            flat = linearizer.along(list(np.concatenate(paths.states)))
            by_state, by_control = (part.reshape(-1, len(plants), *part.shape[1:]) for part in flat)
        effects = aim.metric.T @ _effects(law, first, paths, by_state, by_control)
        proposals = _proposals(law, first, paths, effects * scales, scales, damping * DAMPINGS)
        if not proposals:
            break
        results = _follow(model, proposals, plants, first, aim)
        best = int(np.argmin([result.loss for result in results]))
        if results[best].loss < paths.loss:
            law, paths, damping = proposals[best], results[best], damping * DAMPINGS[best]
        else:
            damping *= DAMPINGS[-1] / DAMPINGS[0]
    return law


def _follow(
    model: mujoco.MjModel, laws: Sequence[Law], plants: Sequence[Plant], first: int, aim: Aim
) -> list[_Paths]:
    pilot = LawPilot(model, laws, first)
    loop = Loop(model, pilot, plants, first)
    states, errors, wanted = [], [], []
    for _ in range(first, laws[0].steps):
        loop.command()
        errors.append(pilot.errors)
        wanted.append(pilot.wanted)
        states.append(loop.batch.state.reshape(*loop.shape, -1).copy())
        loop.advance()
    by_law = [np.stack(values, axis=1) for values in (states, errors, wanted)]
    misses = aim.misses(pilot.final_errors(loop.states, loop.stopped))
    return [_Paths(*parts) for parts in zip(*by_law, misses, strict=True)]


def _effects(law: Law, first: int, paths: _Paths, by_state: np.ndarray, by_control: np.ndarray) -> np.ndarray:
    """`(steps, plants, n, nu)`: what a change of each step's control does to the final error, under feedback."""
    is_free = (paths.wanted >= law.low[first:-1, None]) & (paths.wanted <= law.high[first:-1, None])
    effects, onward = np.zeros_like(by_control), np.eye(by_state.shape[-1])
    for step in reversed(range(len(effects))):
        effects[step] = onward @ by_control[step] * is_free[step][:, None]
        onward = onward @ by_state[step] - effects[step] @ law.gain[first + step]
    return effects


def _proposals(
    law: Law, first: int, paths: _Paths, effects: np.ndarray, scales: np.ndarray, dampings: np.ndarray
) -> list[Law]:
    """A changed law for each damping, or none if the controls have no effect."""
    steps, plants, size, controls = effects.shape
    # A gain is measured by what it adds to the control, for errors as large as those that were seen.
    spreads = np.sqrt(size) * (np.sqrt((paths.errors**2).mean(axis=1, keepdims=True)) + 1e-3)
    inputs = np.concatenate([-paths.errors / spreads, np.ones((steps, plants, 1))], axis=2)
    jacobian = np.einsum("kpnu,kpi->pnkui", effects, inputs).reshape(plants * size, -1)
    gram = jacobian @ jacobian.T
    if not 0 < np.trace(gram) < np.inf:
        return []
    laws = []
    for damping in dampings:
        damped = gram + damping * np.trace(gram) / len(gram) * np.eye(len(gram))
        change = -np.linalg.solve(damped, paths.misses.ravel()) @ jacobian
        change = change.reshape(steps, controls, size + 1) * scales[:, None]
        ctrl, gain = law.ctrl.copy(), law.gain.copy()
        ctrl[first:-1] += change[..., -1]
        gain[first:-1] += change[..., :-1] / spreads
        laws.append(dataclasses.replace(law, ctrl=ctrl, gain=gain))
    return laws
