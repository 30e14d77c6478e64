"""Random models that combine features, under controls that saturate: a backend matches `mj_step` or refuses by name.

Such models are chaotic. So a backend takes only a few steps, from each of many states that a plain loop passed.
To look into a failure, print `xml_of(seed, names)`, and leave out names until it passes.
"""

import copy
import dataclasses
import re
import runpy
from collections.abc import Sequence
from pathlib import Path

import jax
import mujoco
import numpy as np
import pytest

import cbo_envs
from cbo_envs.backends.selection import BACKENDS, get_simulator
from cbo_envs.backends.simulator import stack
from cbo_envs.core.mujoco_fields import data_at, state_of
from cbo_envs.support import mujoco_log

_catalogue = runpy.run_path(str(Path(__file__).with_name("random_models.py")))
FEATURES, features_of, model_of = (_catalogue[name] for name in ("FEATURES", "features_of", "model_of"))
pytestmark = pytest.mark.filterwarnings("ignore:tendon .* spanning multiple")
RUNS, STATES_IN_A_RUN, STEPS = 4, 8, 3


@dataclasses.dataclass(frozen=True)
class Trial:
    tolerance: float  # as a share of the largest number of its kind
    rounding: float  # starts are nudged by this much, to see what C itself makes of rounding
    quick: Sequence[int]  # seeds
    long: Sequence[int]


# A new backend needs a line here.
TRIALS = {
    "mujoco": Trial(1e-12, 0, range(4), range(4, 40)),
    "simd": Trial(1e-5, 1e-13, range(24), range(24, 300)),  # pyramids with no friction reach 5e-6
    "simd32": Trial(2e-3, 2e-7, range(8), range(8, 100)),
    "mjx": Trial(1e-6, 1e-13, [4], [0, 2, 8, 9, 10, 12, 13, 14, 17, 22]),  # RK4 takes minutes
    "warp": Trial(5e-3, 2e-7, [4], range(12)),  # each new kind of model compiles for half a minute
}


def task_of(model):
    def readings(state, control):
        sensors = [model.sensor(index) for index in range(model.nsensor)]
        return {s.name: state.sensor(s.name) @ np.cos(np.arange(s.dim[0])) for s in sensors}

    costs = {"running_cost": readings} if model.nsensor else {"terminal_cost": lambda state: state.time}
    return cbo_envs.MujocoTask(model, horizon=STEPS * model.opt.timestep, num_knots=1, bounds=None, **costs)


def accepted(seed, names, backend):
    """The features that are left when those that the backend refuses are gone, and a simulator for them."""
    while True:
        try:
            return names, get_simulator(task_of(model_of(seed, names)), backend)
        except ValueError as error:
            reason = str(error).lower()
        named = [name for name in names if FEATURES[name].word and re.search(FEATURES[name].word, reason)]
        assert named, f"seed {seed}: {reason}"
        names = [name for name in names if name not in named]


def plain_steps(model, state, control, nudge=0.0):
    """The state after some steps and the sensors' integrals, or None if it blew up."""
    data, readings = data_at(model, state), 0
    data.ctrl, data.qpos = control, data.qpos + nudge
    for _ in range(STEPS):
        mujoco.mj_step(model, data)
        readings += model.opt.timestep * data.sensordata
    if data.warning.number.any() or np.abs(data.qvel).max() > 300:
        return None
    parts = np.split(readings, model.sensor_adr[1:]) if model.nsensor else []
    terms = {model.sensor(i).name: part @ np.cos(np.arange(len(part))) for i, part in enumerate(parts)}
    return state_of(data) | terms


def visited(task, rng):
    """States and controls along plain loops, from the start pose and from others."""
    model, found = task.model, []
    for run in range(RUNS):
        state = task.start(None) | {"qvel": rng.normal(size=model.nv)}
        state["qpos"] = state["qpos"].copy()
        mujoco.mj_integratePos(model, state["qpos"], rng.normal(size=model.nv), 0.05 * run)
        for _ in range(STATES_IN_A_RUN):
            control = rng.normal(size=model.nu) * rng.choice([0.2, 1, 4])
            if (after := plain_steps(model, state, control)) is None:
                break
            found.append((state, control, after))
            state = {field: after[field] for field in state}
    return found


def alternatives(model, state, control, rounding, rng):
    """What C MuJoCo gives if its solver goes on to the end, and from starts that differ by rounding."""
    thorough = copy.copy(model)
    thorough.opt.tolerance, thorough.opt.ls_tolerance, thorough.opt.ls_iterations = 0, 1e-8, 200
    found = [
        plain_steps(model, state, control, nudge) for nudge in rounding * rng.normal(size=(12, model.nq))
    ]
    return [other for other in (plain_steps(thorough, state, control), *found) if other]


def mismatches(simulator, trial, seed):
    """For each field and sensor that is off: its largest error, in tolerances. And how many states were tried."""
    task, rng = simulator.task, np.random.default_rng(seed)
    if not (samples := visited(task, rng)):
        return {}, 0
    states, controls, _ = zip(*samples, strict=True)
    before = simulator.rescored
    with jax.enable_x64(True):
        held = np.repeat(np.array(controls)[:, None], STEPS, axis=1)
        after, terms, diverged = simulator.advance(stack(list(states)), held)
    assert not diverged.any()
    wrong = {}
    for row, (state, control, right) in enumerate(samples):
        others = None
        for name, found in ({field: after[field] for field in ("qpos", "qvel", "act")} | terms).items():
            scale = task.timestep if name in terms else 1
            allowed = trial.tolerance * (scale + np.abs(right[name]).max(initial=0))
            if (error := np.abs(found[row] - right[name]).max(initial=0)) <= allowed:
                continue
            others = others or alternatives(task.model, state, control, trial.rounding, rng)
            allowed += 3 * max(np.abs(other[name] - right[name]).max() for other in others)
            if not error <= allowed:
                wrong[name] = max(wrong.get(name, 0), error / allowed)
    return wrong, len(samples) - (simulator.rescored - before)


def check(backend, seeds, names=None):
    wrong, tried = {}, 0
    with mujoco_log.quiet():
        for seed in seeds:
            kept, simulator = accepted(seed, names or features_of(seed), backend)
            errors, count = mismatches(simulator, TRIALS[backend], seed)
            tried += count
            if errors:
                wrong[seed] = errors, kept
    assert wrong == {}
    assert tried > 0.7 * len(seeds) * RUNS * STATES_IN_A_RUN  # few blew up or were left to C MuJoCo


def test_every_backend_is_tried():
    assert set(TRIALS) == {name for name, kind in BACKENDS.items() if not kind.converged} - {"jax", "own"}


@pytest.mark.parametrize("backend", [*list(TRIALS)[:-1], pytest.param("warp", marks=pytest.mark.long)])
def test_a_few_models_match_or_are_refused_by_name(backend):
    check(backend, TRIALS[backend].quick)


@pytest.mark.parametrize("backend", ["simd", "simd32"])
def test_nearly_parallel_capsules_and_slippery_pyramids_match(backend):
    check(backend, range(2), ["parallel capsules"])
    check(backend, [108, 114], ["loose body", "floor", "solid bodies", "no friction", "mixing"])


def test_whole_steps_in_elliptic_cones_are_held_to_the_full_tolerance():
    check("simd32", [18])


@pytest.mark.features
@pytest.mark.parametrize("part", range(4))
@pytest.mark.parametrize("backend", TRIALS)
def test_many_models_match_or_are_refused_by_name(backend, part):
    check(backend, TRIALS[backend].long[part::4])
