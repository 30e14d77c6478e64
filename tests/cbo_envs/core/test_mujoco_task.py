"""`MujocoTask`, on the MuJoCo backends."""

import pickle
from importlib import resources

import gymnasium as gym
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs

SLIDER = """
<mujoco>
  <option timestep="0.1" gravity="0 0 0"/>
  <worldbody>
    <body name="goal" mocap="true" pos="1 0 0"/>
    <body name="puck">
      <joint name="x" type="slide" axis="1 0 0"/>
      <geom size="0.1" mass="1" contype="0" conaffinity="0"/>
      <site name="tip"/>
    </body>
  </worldbody>
  <actuator><general joint="x" ctrlrange="-2 3" {actuator}/></actuator>
  <sensor><framelinvel name="speed" objtype="site" objname="tip"/></sensor>
  <keyframe><key name="moving" qvel="1"/></keyframe>
</mujoco>"""


def slider(actuator="", **arguments):
    defaults = {"horizon": 0.1, "num_knots": 1, "terminal_cost": lambda state: state.site("tip")[0] ** 2}
    return cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(SLIDER.format(actuator=actuator)), **defaults | arguments
    )


def plain_loop(task, plan, running, terminal):
    """The cost by nothing but mj_step."""
    data, total = mujoco.MjData(task.model), 0.0
    for control in plan.repeat(task.steps_per_knot, axis=0):
        data.ctrl = control
        mujoco.mj_forward(task.model, data)
        total += task.timestep * running(data, control)
        mujoco.mj_step(task.model, data)
    mujoco.mj_forward(task.model, data)
    return total + terminal(data)


def running(state, control):
    return (state.xpos[-1] ** 2).sum() + 0.1 * (state.qvel**2).sum() + (control**2).sum() + state.time


def terminal(state):
    return (state.geom_xpos[-1] ** 2).sum() + state.qpos.sum() + state.sensordata.sum() + state.act.sum()


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((name, "mujoco") for name in ("reacher", "hopper", "half_cheetah", "ant", "pusher")),
        pytest.param("reacher", "mjx", marks=pytest.mark.features),
    ],
)
def test_gymnasiums_models_agree_with_a_plain_loop(name, backend):
    path = resources.files("gymnasium") / f"envs/mujoco/assets/{name}.xml"
    task = cbo_envs.MujocoTask(path, horizon=0.4, num_knots=4, running_cost=running, terminal_cost=terminal)
    assert task.timestep == pytest.approx(mujoco.MjModel.from_xml_path(str(path)).opt.timestep)
    plans = np.random.default_rng(0).uniform(*task.bounds, (3, *task.shape)) / 4
    expected = [plain_loop(task, plan, running, terminal) for plan in plans]
    costs = cbo_envs.make_problem(task, backend=backend).cost(plans)
    np.testing.assert_allclose(costs, expected, rtol=1e-8 if backend == "mujoco" else 1e-3)


@pytest.mark.parametrize("backend", ["mujoco", "simd", pytest.param("mjx", marks=pytest.mark.features)])
class TestOnEveryBackend:
    def test_positions_are_not_stale(self, backend):
        problem = cbo_envs.make_problem(slider(keyframe="moving"), backend=backend)
        assert problem.cost(np.zeros((1, 1, 1))) == pytest.approx([0.01])
        if backend == "mjx":
            assert jax.jit(problem.cost)(np.zeros((1, 1, 1))) == pytest.approx([0.01])

    def test_sensors_and_actuators_with_a_state(self, backend):
        def speed(state, control):
            return state.sensordata[0] + state.actuator_force[0]

        task = slider(
            'dyntype="filter" dynprm="0.3"',
            horizon=1,
            num_knots=2,
            running_cost=speed,
            terminal_cost=terminal,
        )
        plan, problem = np.array([[1.0], [-2]]), cbo_envs.make_problem(task, backend=backend)
        expected = plain_loop(task, plan, speed, terminal)
        assert (problem.cost(plan[None])[0], problem.rollout(plan).cost) == pytest.approx(
            (expected,) * 2, rel=1e-5
        )

    def test_an_environment_with_a_mocap_goal_scores_mid_episode(self, backend):
        def miss(state):
            return jnp.sum((state.body("puck") - state.body("goal")) ** 2) + 0 * state.sensor("speed")[0]

        task = slider(horizon=0.3, num_knots=3, terminal_cost=miss, keyframe=0, mocap={"goal": (2, 0, 0)})
        cbo_envs.register(f"test/Slider{backend}-v0", task)
        env, envs = (
            gym.make(f"test/Slider{backend}-v0", backend=backend),
            gym.make_vec(f"test/Slider{backend}-v0", 2),
        )
        env.reset()
        env.step([0.0])
        assert env.unwrapped.rollout_cost(np.zeros((1, 2, 1))) == pytest.approx([1.7**2])
        env.unwrapped.set_mocap("goal", (1, 0, 0))
        copy = pickle.loads(pickle.dumps(env))
        assert [copy.step([0.0])[1] for _ in range(2)] == pytest.approx([0, -(0.7**2)])
        envs.reset()
        envs.set_mocap("goal", [(0.3, 0, 0), (1.3, 0, 0)])
        np.testing.assert_allclose(envs.rollout_cost(np.zeros((1, 3, 1))), [[0], [1]], atol=1e-12)


def test_bounds_come_from_the_actuators_and_the_users_model_is_left_alone():
    model = mujoco.MjModel.from_xml_string(SLIDER.format(actuator=""))
    task = cbo_envs.MujocoTask(model, horizon=0.25, num_knots=1, terminal_cost=terminal)
    assert (task.bounds, task.sigma0, model.opt.timestep) == (([[-2]], [[3]]), 1.25, 0.1)
    assert task.replace(horizon=1).timestep == 0.1


def test_a_model_file_may_be_utf16(tmp_path):
    (tmp_path / "model.xml").write_text(SLIDER.format(actuator=""), encoding="utf-16")
    assert cbo_envs.MujocoTask("model.xml", horizon=1, num_knots=1, terminal_cost=terminal).nu == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"terminal_cost": lambda state: state.qpos}, r"terminal_cost.*scalar.*shape \(1,\)"),
        ({"running_cost": lambda state, control: None}, "running_cost.*scalar"),
        ({"terminal_cost": lambda state: np.sin(state.time + 1)}, "jax.numpy"),
        ({"terminal_cost": lambda state: state.site("top")[0]}, "Did you mean 'tip'"),
        ({"terminal_cost": lambda state: state.qposs[0]}, "Did you mean 'qpos'"),
        ({"terminal_cost": None}, "needs a running_cost"),
        ({"keyframe": "home"}, "keyframe 'home'.*moving"),
        ({"mocap": {"puck": (0, 0, 0)}}, "mocap body 'puck'.*goal"),
        ({"bounds": (1, -1)}, "low is above high"),
    ],
)
def test_a_bad_task_is_refused_at_construction(arguments, message):
    with pytest.raises(ValueError, match=message):
        slider(**arguments)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No model file"),
        ("<mujoco><worldbody>", "cannot load model.xml"),
        ("<mujoco/>", "no actuators"),
    ],
)
def test_a_bad_model_is_refused_at_construction(content, message, tmp_path):
    if content:
        (tmp_path / "model.xml").write_text(content)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        cbo_envs.MujocoTask("model.xml", horizon=1, num_knots=1, terminal_cost=terminal)


def test_a_model_that_mjx_cannot_run_names_the_other_backend():
    xml = (
        SLIDER.format(actuator="")
        .replace('size="0.1"', 'type="cylinder" size="0.1 0.1"')
        .replace('"0" conaff', '"1" conaff')
    )
    spec = mujoco.MjSpec.from_string(
        xml.replace("<worldbody>", '<worldbody><geom type="box" size="1 1 1" pos="0 0 -2"/>')
    )
    spec.option.solver = mujoco.mjtSolver.mjSOL_PGS
    task = cbo_envs.MujocoTask(spec, horizon=1, num_knots=1, terminal_cost=terminal)
    with pytest.raises(ValueError, match=r"MJX cannot run.*backend='mujoco'"):
        cbo_envs.make_problem(task, backend="mjx")
    assert np.isfinite(cbo_envs.make_problem(task).cost(task.x0[None])).all()
