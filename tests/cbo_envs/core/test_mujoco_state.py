"""What costs read by name, against MuJoCo's own functions on every backend."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs

# An arm with two geoms on its hand pushes a ball over the floor. The table's mass is not the robot's.
XML = """<mujoco><option timestep="0.004" integrator="{integrator}" cone="{cone}"><flag sensor="disable"/></option>
<size nuser_sensor="2"/><worldbody>
  <geom name="floor" type="plane" size="1 1 1"/>
  <body name="table" pos="3 0 1"><geom size=".3" contype="0" conaffinity="0"/></body>
  <body name="arm" pos="0 0 .1" euler="0 0 10"><joint name="turn" axis="0 .1 1" damping=".2"/>
    <geom name="arm" size=".05" pos=".1 0 0" contype="0" conaffinity="0"/>
    <body name="hand" pos=".3 0 0"><joint name="lift" type="slide" axis="0 0 1"/><joint axis="1 0 0"/>
      <geom name="palm" size=".1" mass="1" condim="4"/>
      <geom name="thumb" size=".1" pos=".06 .01 0" mass=".5" euler="5 0 0"/>
      <site name="tip" pos=".1 .05 0" euler="20 30 40"/></body></body>
  <body name="ball" pos=".29 .25 .099"><freejoint/><geom name="ball" size=".1" mass=".4"/><site name="ball"/></body>
</worldbody><actuator><motor joint="turn"/></actuator><sensor><clock/></sensor></mujoco>"""


def by_name(state):
    return {
        "quaternions": [state.orientation("hand"), state.orientation("tip"), state.orientation("thumb")],
        "matrices": [state.rotation(body="ball"), state.rotation(site="tip"), state.rotation("thumb")],
        "positions": [state.body("hand"), state.geom("thumb"), state.com("arm")],
        "linear": [state.linear_velocity(name) for name in ("hand", "tip", "thumb", "table")],
        "angular": [state.angular_velocity("tip"), state.angular_velocity(body="ball")],
        "local": [state.linear_velocity("tip", local=True), state.angular_velocity("hand", local=True)],
        "com": [state.com_velocity("arm"), state.com_velocity("hand"), state.com_velocity("ball")],
        "on one": [state.contact_force(name) for name in ("hand", "palm", "floor", "ball")],
        "between": [
            state.contact_force("ball", "hand"),
            state.contact_force(geom="thumb", other_geom="floor"),
        ],
    }


def by_mujoco(model, data):
    def velocity(kind, name, local=False):
        result, object_type = np.zeros(6), getattr(mujoco.mjtObj, f"mjOBJ_{kind}")
        index = mujoco.mj_name2id(model, object_type, name)
        mujoco.mj_objectVelocity(model, data, object_type, index, result, local)
        return result

    def quaternion(matrix):
        result = np.zeros(4)
        mujoco.mju_mat2Quat(result, matrix)
        return result * np.sign(result @ data.body("hand").xquat)

    def force(own, others=("floor", "palm", "thumb", "ball")):
        total, wrench = np.zeros(3), np.zeros(6)
        for index, contact in enumerate(data.contact):
            mujoco.mj_contactForce(model, data, index, wrench)
            first, second = (model.geom(geom).name for geom in contact.geom)
            sign = (second in own and first in others) - (first in own and second in others)
            total += sign * wrench[:3] @ contact.frame.reshape(3, 3)
        return total

    mujoco.mj_subtreeVel(model, data)
    tip, thumb, hand = data.site("tip"), data.geom("thumb"), ["palm", "thumb"]
    frames = [("XBODY", "hand"), ("SITE", "tip"), ("GEOM", "thumb"), ("XBODY", "table")]
    return {
        "quaternions": [data.body("hand").xquat, quaternion(tip.xmat), quaternion(thumb.xmat)],
        "matrices": [data.body("ball").xmat, tip.xmat, thumb.xmat],
        "positions": [data.body("hand").xpos, thumb.xpos, data.body("arm").subtree_com],
        "linear": [velocity(*frame)[3:] for frame in frames],
        "angular": [velocity("SITE", "tip")[:3], velocity("XBODY", "ball")[:3]],
        "local": [velocity("SITE", "tip", True)[3:], velocity("XBODY", "hand", True)[:3]],
        "com": [data.body(name).subtree_linvel for name in ("arm", "hand", "ball")],
        "on one": [force(hand), force(["palm"]), force(["floor"]), force(["ball"])],
        "between": [force(["ball"], hand), force(["thumb"], ["floor"])],
    }


def mixed(groups, xp):
    """One number for each group, to which each of its numbers adds with a weight of its own."""
    flat = {name: xp.concatenate([xp.ravel(value) for value in values]) for name, values in groups.items()}
    return {name: values @ np.cos(1.0 + np.arange(len(values))) for name, values in flat.items()}


def make(integrator="Euler", cone="pyramidal", **options):
    model = mujoco.MjModel.from_xml_string(XML.format(integrator=integrator, cone=cone))
    costs = {
        "running_cost": lambda state, control: mixed(by_name(state), jnp),
        "terminal_cost": lambda state: {"end": sum(mixed(by_name(state), jnp).values())},
    }
    return cbo_envs.MujocoTask(model, horizon=0.2, num_knots=2, **costs | options)


@pytest.mark.parametrize(
    ("backend", "integrator", "cone", "tolerance"),
    [
        ("mujoco", "Euler", "pyramidal", 1e-9),
        ("mujoco", "RK4", "elliptic", 1e-9),
        ("simd", "Euler", "pyramidal", 1e-5),
        ("simd", "RK4", "elliptic", 1e-4),
        ("simd32", "Euler", "pyramidal", 5e-3),
        pytest.param("mjx", "Euler", "pyramidal", 1e-4, marks=pytest.mark.features),
    ],
)
def test_readings_by_name_are_mujocos(backend, integrator, cone, tolerance):
    task, plan = make(integrator, cone), np.array([[6.0], [9.0]])
    model, data, expected = task.model, mujoco.MjData(task.model), {}
    for data.ctrl in plan.repeat(task.steps_per_knot, axis=0):
        mujoco.mj_forward(model, data)
        for name, value in mixed(by_mujoco(model, data), np).items():
            expected[name] = expected.get(name, 0) + task.timestep * value
        mujoco.mj_step(model, data)
    mujoco.mj_forward(model, data)
    expected["end"] = sum(mixed(by_mujoco(model, data), np).values())
    assert np.linalg.norm(data.qvel[3:6]) > 0.1  # the hand has hit the ball
    with jax.enable_x64(True):
        problem = cbo_envs.make_problem(task, backend=backend)
        assert problem.rollout(plan).terms == pytest.approx(expected, rel=tolerance)
        assert problem.cost(plan[None])[0] == pytest.approx(sum(expected.values()), rel=tolerance)
    assert problem.rescored == 0


@pytest.mark.parametrize("backend", ["simd", "mujoco"])
def test_the_floor_carries_a_robots_weight_in_every_world(backend):
    xml = """<mujoco><worldbody><geom type="plane" size="1 1 1"/><body pos="5 0 3"><geom size="1"/></body>
    <body name="foot" pos="0 0 .1"><joint name="z" type="slide"/><geom size=".1" mass="2"/></body></worldbody>
    <actuator><motor joint="z"/></actuator></mujoco>"""
    task = cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(xml),
        horizon=1,
        num_knots=1,
        terminal_cost=lambda state: {"force": state.contact_force("foot")[2], "com": state.com()[0]},
    )
    terms = cbo_envs.make_problem(task, backend=backend).rollout([-3]).terms
    assert terms == pytest.approx({"force": 2 * 9.81 + 3, "com": 0})
    robust = cbo_envs.make_problem(task, backend=backend, robust={"samples": 20, "mass": 0.5})
    masses = robust.sample_costs([[0]])[0] / 9.81
    assert 1 < masses.min() < 1.5 < 2.5 < masses.max() < 3


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda state: state.orientation("hnad")[0], "Did you mean 'hand'"),
        (lambda state: state.body("Hand")[0], "Did you mean 'hand'"),
        (lambda state: state.body("tip")[0], "'tip' is a site"),
        (lambda state: state.linear_velocity("ball")[0], "both a body and a site. Pass it as body= or site="),
        (lambda state: state.rotation()[0, 0], "give one name"),
        (lambda state: state.rotation(bodi="ball")[0, 0], "Did you mean 'body'"),
        (lambda state: state.com()[0], "2 things that move.*arm, ball"),
        (lambda state: state.contact_force("table")[0], "'table' has no geom that collides"),
        (lambda state: state.contact_force("hand", "palm")[0], "the same geom"),
        (lambda state: state.linear_velocty("hand")[0], "Did you mean 'linear_velocity'"),
        (lambda state: state.ctrl[0], "second argument"),
        (lambda state: state.qpos[10], "index 10 is out of bounds"),
        (lambda state: state.control_change[0], "only a running cost"),
        (lambda state: state.reference, "Pass reference="),
        (lambda state, control: 0.0, r"terminal_cost must take \(state\)"),
        (
            lambda state: np.linalg.norm(state.qvel),
            r"test_mujoco_state.py, `.*np.linalg.*import jax.numpy as jnp",
        ),
        (lambda state: max(state.time, 1), "jnp.maximum"),
        (lambda state: float(state.time), r"Leave out float\(\)"),
        (lambda state: state.qvel[state.qvel > 0].sum(), r"jnp.where\(condition, x, 0\)"),
    ],
)
def test_a_mistake_in_a_cost_says_what_to_change(cost, message):
    with pytest.raises(ValueError, match=message):
        make(running_cost=None, terminal_cost=cost)
