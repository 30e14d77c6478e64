"""A walk through MuJoCo's XML reference: on every backend, a feature matches a plain loop or is refused by name."""

import functools
import re
import runpy
from pathlib import Path
from xml.etree import ElementTree

import jax
import mujoco
import numpy as np
import pytest

import cbo_envs
from cbo_envs.backends.mjx import allow_list
from cbo_envs.backends.selection import get_simulator
from cbo_envs.backends.simulator import stack

_catalogue = runpy.run_path(str(Path(__file__).with_name("features.py")))
FEATURES, SENSORS = _catalogue["FEATURES"], _catalogue["SENSORS"]
model_of, with_sensors = _catalogue["model_of"], _catalogue["with_sensors"]
TOLERANCES = {"mujoco": 1e-12, "simd": 2e-5, "simd32": 5e-3, "mjx": 2e-5}
MOST_IN_A_MODEL = 16


def task_of(features, **options):
    model = model_of(features).compile()
    within_joint = np.arange(model.nv) - model.jnt_dofadr[model.dof_jntid]
    is_free = model.jnt_type[model.dof_jntid] == int(mujoco.mjtJoint.mjJNT_FREE)
    speeds = np.where(is_free, np.array([0.4, 0.1, -0.2, 2, -3, 4])[within_joint], 1 - 0.7 * within_joint)
    options = {"terminal_cost": lambda state: state.time} | options
    return cbo_envs.MujocoTask(model, horizon=0.24, num_knots=3, qvel=speeds, **options)


def plan_for(task):
    return np.array([[0.8], [-0.6], [0.5]]) * np.ones(task.nu)


def plain_loop(task, nudge=0.0):
    """The velocities at the end of each knot, the last positions, and the integral of the sensors."""
    model, data, speeds, readings = task.model, mujoco.MjData(task.model), [], 0
    for field, value in task.start(None).items():
        setattr(data, field, value)
    data.qpos += nudge
    for data.ctrl in plan_for(task):
        for _ in range(task.steps_per_knot):
            mujoco.mj_step(model, data)
            readings += task.timestep * data.sensordata
        speeds.append(data.qvel.copy())
    assert not data.warning.number.any()
    return np.array(speeds), data.qpos.copy(), readings


def play(task, backend):
    """The same from a backend, with the running terms last. Nothing may have been left to C MuJoCo."""
    simulator, state, speeds, totals = get_simulator(task, backend), stack([task.start(None)]), [], {}
    with jax.enable_x64(True):
        for knot in range(task.num_knots):
            state, terms, diverged = simulator.advance(state, task.knot_controls(plan_for(task)[None], knot))
            totals = {name: totals.get(name, 0) + term[0] for name, term in terms.items()}
            speeds.append(state["qvel"][0])
            assert not diverged[0]
    assert simulator.rescored == 0
    return np.array(speeds), state["qpos"][0], totals


def refusal(task, backend, quick=True):
    """If `quick`, only MJX's allow list is asked, which spares putting the model on a device."""
    try:
        allow_list.check(task) if backend == "mjx" and quick else get_simulator(task, backend)
    except (ValueError, NotImplementedError) as error:
        return str(error).lower()
    return None


@functools.cache
def single(name):
    return task_of([FEATURES[name]])


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_matches_or_is_refused_by_name(name):
    task, word = single(name), FEATURES[name].word.lower()
    speeds, positions, _ = plain_loop(task)
    rounding = np.abs(plain_loop(task, 1e-14)[0] - speeds).max()  # C's convex collider can make much of it
    assert refusal(task, "mujoco") is None
    for backend, tolerance in TOLERANCES.items():
        if reason := refusal(task, backend):
            assert word, reason
            assert re.search(word, reason), reason
        elif backend != "mjx":
            tolerance += rounding * (backend != "mujoco")
            found = play(task, backend)
            np.testing.assert_allclose(found[0], speeds, 0, 10 * tolerance, err_msg=backend)
            np.testing.assert_allclose(found[1], positions, 0, tolerance, err_msg=backend)


def test_mjx_is_refused_what_it_would_take_and_get_wrong():
    passed_over = """delay, actuator damping, actuator armature, actearly, polynomial stiffness, polynomial damping,
        tendon polynomials, geom adhesion, pair adhesion, surfacevel, fluidshape, noslip, actuatorgroupdisable, sleep,
        overlapping limit, connect, weld, implicit muscle, implicit spin, no damper, plane-box, iterations"""
    assert [name for name in re.split(r",\s+", passed_over) if refusal(single(name), "mjx") is None] == []


def test_the_features_have_effects():
    """Otherwise a backend could ignore them and pass. Two scenes move alike only where they should."""
    by_motion = {}
    for name in FEATURES:
        by_motion.setdefault((plain_loop(single(name))[0].round(4) + 0.0).tobytes(), []).append(name)
    assert [names for names in by_motion.values() if len(names) > 1] == [
        ["plane-mesh", "sdf"],
        ["PGS", "CG", "idle flags", "energy", "fwdinv", "invdiscrete", "speculative"],
        ["noslip", "primalnoslip"],
    ]


def packs():
    """The features by their options. Each pack is a model, and so a compilation."""
    by_option = {}
    for name, feature in FEATURES.items():
        by_option.setdefault((feature.option, feature.scenes[0][0] if not feature.option else ""), []).append(
            name
        )
    return [
        pytest.param(names[first : first + MOST_IN_A_MODEL], id=names[first])
        for names in by_option.values()
        for first in range(0, len(names), MOST_IN_A_MODEL)
    ]


@pytest.mark.features
@pytest.mark.parametrize("names", packs())
def test_what_mjx_takes_matches(names):
    names = [name for name in names if refusal(single(name), "mjx") is None]
    if not names:
        pytest.skip("MJX is refused all of these")
    task = task_of([FEATURES[name] for name in names])
    errors = np.abs(play(task, "mjx")[0] - plain_loop(task)[0]).max(axis=0)
    wrong = {}
    for dof in np.flatnonzero(errors > 10 * TOLERANCES["mjx"]):
        number = task.model.joint(task.model.dof_jntid[dof]).name.rpartition("_")[2]
        wrong[names[int(number)] if number.isdigit() else number] = errors[dof]
    assert wrong == {}


def sensor_task(names):
    def readings(state, control):
        return {name: state.sensor(name) @ np.cos(np.arange(state.sensor(name).size)) for name in names}

    return task_of([with_sensors(names)], running_cost=readings)


single_sensor = functools.cache(lambda name: sensor_task([name]))


@pytest.mark.parametrize("backend", ["mujoco", "simd", pytest.param("mjx", marks=pytest.mark.features)])
def test_a_sensor_matches_or_is_refused_by_name(backend):
    taken = []
    for name in SENSORS:
        reason = None if backend == "mujoco" else refusal(single_sensor(name), backend, quick=False)
        if reason is None:
            taken.append(name)
        else:
            assert re.search(f"sensor '{name}'|history|ball|{name.split()[0]} sensor", reason), reason
    assert len(taken) > len(SENSORS) / 2
    task = sensor_task(taken)
    readings, model = plain_loop(task)[2], task.model
    slices = {name: readings[model.sensor(name).adr[0] :][: model.sensor(name).dim[0]] for name in taken}
    expected = {name: values @ np.cos(np.arange(len(values))) for name, values in slices.items()}
    assert [name for name, value in expected.items() if value == 0] in ([], ["user"])
    assert play(task, backend)[2] == pytest.approx(expected, rel=10 * TOLERANCES[backend], abs=1e-7)


# What the compiler turns into other fields, and what only pictures or people use.
NOT_PHYSICS = """name class group user childclass material rgba castshadow width pos quat axisangle xyaxes zaxis euler
    mass density diaginertia shellinertia fitscale align simple fuse"""
# Settings of an algorithm or an actuator that the walk covers as a whole, and the deprecated form of a flex's ipc.
COVERED_WITH_THEIR_OWNER = """magnetic ccd_tolerance ccd_iterations sdf_iterations sdf_initpoints ipc
    nominal saturation controller thermal lugre instance flex cell"""
WALKED = r"option(-flag)?|body(-(inertial|joint|geom))?|contact-\w+|equality-\w+|tendon-\w+|spatial-\w+|actuator-\w+"


def test_the_walk_covers_the_reference():
    """Fails when a release of MuJoCo brings an attribute or a sensor that no scene has."""
    schema = (Path(mujoco.__file__).parent / "doc" / "XMLschema.rst").read_text()
    texts = [feature.option + feature.xml() for feature in FEATURES.values()] + ['<option timestep=""/>']
    elements = list(ElementTree.fromstring(f"<all>{''.join([*texts, *SENSORS.values()])}</all>").iter())
    used = {element.tag for element in elements} | {key for element in elements for key in element.attrib}
    used |= {
        *NOT_PHYSICS.split(),
        *COVERED_WITH_THEIR_OWNER.split(),
        "camera",
        "light",
        "attach",
        "flexstrain",
    }
    listed = re.findall(rf":ref:`(\w+)<(?:{WALKED}|sensor|actuator|equality)-\1>`", schema)
    assert len(listed) > 500
    assert {match[0] for match in listed} - used == set()
