"""Robust problems, against the laws of motion. No expected value comes from the worlds themselves."""

import jax
import mujoco
import numpy as np
import pytest
from scipy import stats

import cbo_envs

BACKENDS = ["mujoco", "simd", pytest.param("mjx", marks=pytest.mark.features)]
SLIDER = """<mujoco><option timestep="0.01" gravity="0 0 0"/><extension><plugin plugin="mujoco.pid"/></extension>
<worldbody><body><joint name="x" type="slide" range="-1 1"/><geom size=".1" mass="1"/></body>
<body pos="1 0 0"><joint name="ball" type="ball"/><geom size=".1" contype="0" conaffinity="0"/></body></worldbody>
<actuator>{}</actuator></mujoco>"""
PLAIN_SLIDER = """<mujoco><option timestep="0.01" gravity="0 0 0"/><worldbody><body><joint name="x" type="slide"/>
<geom size=".1" mass="1"/></body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""
PUCK = """<mujoco><option timestep="0.005" cone="elliptic"/><worldbody>
<geom name="floor" type="plane" size="9 9 1" {geom}/><body pos="0 0 .1"><joint name="x" type="slide" axis="1 0 0"/>
<joint type="slide"/><geom name="puck" size=".1" {geom}/></body></worldbody>{more}
<actuator><motor joint="x"/></actuator></mujoco>"""


def task_of(xml, cost=lambda state: 100 * state.qvel[0], **options):
    options = {"horizon": 0.01, "num_knots": 1, "terminal_cost": cost} | options
    return cbo_envs.MujocoTask(mujoco.MjSpec.from_string(xml), **options)


def in_worlds(task, backend="mujoco", control=1.0, **spread):
    problem = cbo_envs.make_problem(task, backend=backend, robust={"samples": 40} | spread)
    return problem.sample_costs(np.full((1, *task.shape), control))[0]


def assert_uniform(factors, spread, slack=1e-5):
    assert np.abs(factors - 1).max() < spread + slack
    assert stats.kstest(factors, stats.uniform(1 - spread, 2 * spread).cdf).pvalue > 0.01


@pytest.fixture(scope="module")
def slider():
    """Its cost is its acceleration: force over mass."""
    return task_of(PLAIN_SLIDER)


@pytest.mark.parametrize("backend", BACKENDS)
def test_worlds_follow_newtons_law(slider, backend):
    assert_uniform(1 / in_worlds(slider, backend, mass=0.5), 0.5)
    assert_uniform(in_worlds(slider, backend, gain=0.3), 0.3)
    speeds = in_worlds(slider, backend, control=0, start_noise=0.02) / 100
    assert stats.kstest(speeds, stats.norm(0, 0.02).cdf).pvalue > 0.01


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("more", ["", '<contact><pair geom1="floor" geom2="puck"/></contact>'])
def test_friction_sets_how_far_a_puck_slides(backend, more):
    task = task_of(PUCK.format(geom="", more=more), lambda state: state.qpos[0], horizon=1.5, qvel=[3, 0])
    distances = in_worlds(task, backend, control=0, friction=0.5)
    assert_uniform(3**2 / (2 * 9.81 * distances), 0.5, slack=0.1)


@pytest.mark.parametrize(
    "actuator",
    [
        '<position joint="x" kp="3" kv="1"/>',
        '<position joint="x" kp="3" timeconst=".1" delay=".02" nsample="4"/>',
        '<velocity joint="x"/>',
        '<intvelocity joint="x" actrange="-1 1"/>',
        '<damper joint="x" kv="2" ctrlrange="0 1"/>',
        '<cylinder joint="x" bias="1 2 3"/>',
        '<muscle joint="x" lengthrange="-1 1"/>',
        '<muscle joint="x" lengthrange="-1 1" force="7"/>',
        '<pid joint="x" kp="3" kv="1" ki="2"/>',
        '<dcmotor joint="x" motorconst="1" resistance="2" input="voltage"/>',
        '<orientation joint="ball" kp="3" kv="1"/>',
        '<adhesion body="world" ctrlrange="0 1"/>',
    ],
)
def test_gain_scales_the_force_of_every_kind_of_actuator(actuator):
    speed = {} if "dcmotor" in actuator else {"x": 0.3}  # a motor's back EMF goes with the square
    task = task_of(SLIDER.format(actuator), lambda state: state.actuator_force.sum(), qvel=speed)
    task = (
        task.replace(horizon=4e-4, max_timestep=1e-4)
        if "delay" not in actuator
        else task.replace(horizon=0.04)
    )
    nominal = cbo_envs.make_problem(task, backend="mujoco").cost(np.ones((1, *task.shape)))
    assert_uniform(in_worlds(task, gain=0.5) / nominal, 0.5, slack=0.05)


def test_a_muscle_does_not_grow_with_its_load():
    task = task_of(SLIDER.format('<muscle joint="x" lengthrange="-1 1"/>'), horizon=0.02)
    nominal = cbo_envs.make_problem(task, backend="mujoco").cost([[1.0]])
    assert_uniform(nominal / in_worlds(task, mass=0.5), 0.5)


@pytest.mark.parametrize(
    ("xml", "spread", "message"),
    [
        (SLIDER.format('<pid name="a" joint="x" kp="0" input="ff"/>'), "gain", "actuator 'a'"),
        (
            SLIDER.format('<plugin joint="x" plugin="mujoco.pid"><config key="kp" value="3"/></plugin>'),
            "gain",
            "as with a plugin",
        ),
        (SLIDER.format('<general joint="x" gainprm="0"/>'), "gain", "no actuator gives any force"),
        (PLAIN_SLIDER, "friction", "no two geoms"),
        (PUCK.format(geom='condim="1"', more=""), "friction", "no two geoms"),
        (PUCK.format(geom='friction="0"', more=""), "friction", "no two geoms"),
        (PUCK.format(geom='contype="2"', more=""), "friction", "no two geoms"),
        (PUCK.format(geom="", more='<option><flag contact="disable"/></option>'), "friction", "switched off"),
        (PUCK.format(geom="", more='<option><flag override="enable"/></option>'), "friction", "o_friction"),
    ],
)
def test_a_spread_that_would_do_nothing_is_refused(xml, spread, message):
    with pytest.raises(ValueError, match=f"{spread}=0.5 would.*{message}"):
        in_worlds(task_of(xml), **{spread: 0.5})


def test_reductions_seeds_and_other_starts(slider):
    def problem(seed=0, **more):
        return cbo_envs.make_problem(
            slider, seed, robust={"samples": 4, "mass": 0.3, "start_noise": 0.01} | more
        )

    plans = np.array([[[0.3]], [[1e12]]])
    a, b, c, d = np.sort(problem().sample_costs(plans)[0])
    assert a < b < c < d
    assert problem().cost(plans) == pytest.approx([(a + b + c + d) / 4, np.inf])
    assert problem(reduce="worst").cost(plans) == pytest.approx([d, np.inf])
    assert problem(reduce="cvar", tail=0.375).cost(plans) == pytest.approx([(d + c / 2) / 1.5, np.inf])
    assert problem(seed=1).cost(plans)[0] != problem().cost(plans)[0]
    assert problem(mass=0, start_noise=0).cost(plans)[0] == pytest.approx(0.3)
    moving = problem().starting_at({"qpos": [0], "qvel": [1]})
    assert np.sort(moving.sample_costs(plans)[0]) == pytest.approx(100 + np.array([a, b, c, d]))
    assert jax.tree.structure(moving.start) == jax.tree.structure(problem().start)


@pytest.mark.parametrize(
    ("robust", "message"),
    [
        ({"mas": 1}, "Did you mean 'mass'"),
        ({"samples": 10**9}, "the limit is 10,000"),
        ({"gain": 1}, "must be below 1"),
        (True, "must be a Randomization"),
    ],
)
def test_bad_options_are_named(slider, robust, message):
    with pytest.raises(ValueError, match=message):
        cbo_envs.make_problem(slider, robust=robust)
