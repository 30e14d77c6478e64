"""MJX's caps on contacts, what it computes its own way, and our corrections of it."""

import sys

import jax
import jax.extend
import mujoco
import numpy as np
import pytest

import cbo_envs
from cbo_envs.backends.mjx.internals import private
from cbo_envs.backends.selection import get_simulator
from cbo_envs.backends.simulator import stack

# A plank with three feet that a motor pushes down onto the floor, or lets hang above it.
PLANK = """<mujoco><option timestep=".01" gravity="0 0 0" {option}/><custom>{custom}</custom><worldbody>
<geom type="plane" size="1 1 1"/><body name="plank" pos="0 0 .12"><joint name="z" type="slide"/>
<geom size=".1"/><geom size=".1" pos=".3 0 0"/><geom {third} pos=".6 0 0"/></body></worldbody>
<actuator><motor joint="z" gear="100"/></actuator></mujoco>"""


def plank(custom="", option="", third='size=".1"', **options):
    spec = mujoco.MjSpec.from_string(PLANK.format(custom=custom, option=option, third=third))
    return cbo_envs.MujocoTask(
        spec, horizon=0.3, num_knots=1, terminal_cost=lambda state: 1e3 * state.qpos[0], **options
    )


@pytest.mark.features
@pytest.mark.parametrize(("cap", "rescored"), [(1, 1), (3, 0)])
def test_a_rollout_with_more_contacts_than_the_cap_is_left_to_c(cap, rescored):
    task = plank(
        f'<numeric name="max_contact_points" data="{cap}"/><numeric name="max_geom_pairs" data="1"/>'
    )
    plans, problem = np.array([[[1.0]], [[-9.0]]]), cbo_envs.make_problem(task, backend="mjx")
    expected = cbo_envs.make_problem(task, backend="mujoco").cost(plans)
    assert problem.cost(plans) == pytest.approx(expected, rel=1e-4)
    assert problem.rescored == rescored
    assert problem.rollout(plans[1]).cost == pytest.approx(expected[1], rel=1e-4)
    assert np.isinf(jax.jit(problem.cost)(plans)).tolist() == [False, bool(rescored)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"third": 'type="cylinder" size=".1 .1"'}, "plane-cylinder contacts"),
        ({"third": 'size=".1" priority="1" friction=".01"'}, "friction of only 0.01"),
        ({"option": 'iterations="1"'}, "stops early"),
    ],
)
def test_what_mjx_approximates_must_be_asked_for(change, message):
    with pytest.raises(ValueError, match=f"MJX cannot run.*{message}.*approximate_mjx=True"):
        cbo_envs.make_problem(plank(**change), backend="mjx")
    assert cbo_envs.make_problem(plank(**change, approximate_mjx=True), backend="mjx").backend == "mjx"


def servos(tendons="", actuators=""):
    """A wheel with a servo that its joint limits, and a trunk with two branches."""
    wheel = '<inertial pos="0 0 0" mass="1" diaginertia=".02 .02 .02"/>'
    spec = mujoco.MjSpec.from_string(
        f"""<mujoco><option integrator="implicitfast" timestep=".005"/><worldbody>
        <body><joint name="wheel" actuatorfrcrange="-10 10"/>{wheel}</body>
        <body><joint name="trunk"/>{wheel}<body><joint name="left"/>{wheel}</body>
        <body><joint name="right"/>{wheel}</body></body></worldbody><tendon>{tendons}</tendon>
        <actuator><position joint="wheel" kp="100" kv="1"/>{actuators}</actuator></mujoco>"""
    )
    return cbo_envs.MujocoTask(spec, horizon=0.05, num_knots=1, terminal_cost=lambda state: state.qvel[0])


@pytest.mark.filterwarnings("ignore:tendon .across.")
def test_a_saturated_servo_and_a_tendon_across_branches_are_explicit():
    task = servos(
        """<fixed name="along" actuatorfrcrange="-1 1"><joint joint="trunk" coef="1"/><joint joint="left" coef="2"/>
        </fixed><fixed name="across" damping=".5" armature=".01"><joint joint="left" coef="1"/>
        <joint joint="right" coef="-1"/></fixed>""",
        '<velocity tendon="along" kv="2"/><velocity tendon="across" kv="1"/>',
    )
    data = mujoco.MjData(task.model)
    data.ctrl = 3
    mujoco.mj_step(task.model, data, nstep=10)
    simulator, controls = get_simulator(task, "mjx"), np.full((1, 10, 3), 3.0)
    speeds = simulator.advance(stack([task.start(None)]), controls)[0]["qvel"][0]
    assert speeds[0] == pytest.approx(10 / 0.02 * 0.05, rel=1e-5)
    assert speeds == pytest.approx(data.qvel, rel=1e-4)


def test_no_matrix_product_may_be_rounded_to_tf32(monkeypatch):
    def precisions(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "dot_general":
                yield equation.params["precision"]
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from precisions(inner)

    task = plank(option='integrator="implicitfast"', running_cost=lambda s, u: s.contact_force("plank")[2])
    simulator = get_simulator(task, "mjx")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    traced = jax.make_jaxpr(simulator.advance_one)(task.start(None), np.zeros((1, 1)))
    assert set(precisions(traced.jaxpr)) == {(jax.lax.Precision.HIGHEST,) * 2}


def test_a_release_of_mjx_that_moved_a_private_part_is_refused(monkeypatch):
    stages = sys.modules[private("forward.implicit").__module__]
    monkeypatch.setattr(stages, "implicit", stages.euler)
    with pytest.raises(ValueError, match=r"forward\.implicit does not use derivative\.deriv_smooth_vel"):
        cbo_envs.make_problem(servos(), backend="mjx")
    monkeypatch.delattr(stages, "fwd_position")
    with pytest.raises(ValueError, match=r"MJX has no forward\.fwd_position.*backend='mujoco'"):
        cbo_envs.make_problem(servos(), backend="mjx")
