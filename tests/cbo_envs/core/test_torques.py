"""`torque_excess`, against what C MuJoCo gives once its clamps are taken away."""

import copy

import mujoco
import numpy as np
import pytest

import cbo_envs
from cbo_envs.core.mujoco_fields import data_at, model_of
from cbo_envs.core.mujoco_state import MujocoState

ARM = """<mujoco><option timestep="0.001"/><worldbody><site name="top" pos="0 0 1"/>
<body gravcomp="1"><joint name="a" axis="0 1 0" {joint}/><geom size=".1" mass="1" pos="1 0 0"/>
<body pos="1 0 0"><joint name="b" axis="0 0 1"/><geom size=".5" mass="0.001"/><site name="tip"/>
</body></body></worldbody>
<tendon><fixed name="both" {tendon}><joint joint="a" coef="0.5"/><joint joint="b" coef="-2"/></fixed>
<spatial name="rope"><site site="top"/><site site="tip"/></spatial></tendon><actuator>{actuators}</actuator></mujoco>"""
SERVO = '<position joint="a" kp="100" {}/>'


def excess(actuators, ctrl, limits=None, share=1.0, joint="", tendon=""):
    model = mujoco.MjModel.from_xml_string(ARM.format(actuators=actuators, joint=joint, tendon=tendon))
    data = mujoco.MjData(model)
    data.ctrl, data.act = ctrl, 0.5
    mujoco.mj_forward(model, data)
    state = MujocoState(model, lambda field: 1.0 if field == "gain_factors" else getattr(data, field))
    return state.torque_excess(limits, share=share).tolist()


@pytest.mark.parametrize(
    ("actuators", "ctrl", "options", "expected"),
    [
        (SERVO.format('forcerange="-2 2"'), 0.01, {}, [-1]),
        (SERVO.format('forcerange="-2 2" gear="-3"'), 1, {"share": 0.5}, [3 * 99]),
        (SERVO.format('forcerange="-2 2"'), 1, {"limits": 30}, [70]),
        (SERVO.format('forcerange="-1 5"'), -0.03, {}, [2]),
        (SERVO.format('forcerange="-2 2" ctrlrange="-1 1"'), 7, {}, [98]),
        (SERVO.format('forcerange="-2 2" timeconst="0.1"'), 0, {}, [48]),
        (SERVO.format(""), 1, {"joint": 'actuatorfrcrange="-5 5"'}, [95]),
        (SERVO.format('forcerange="-2 2"') * 2, [0.03, -0.01], {}, [1]),
        ('<motor jointinparent="a" gear="4" ctrlrange="-1 1"/>', 1, {}, [0]),
        ('<motor joint="a" gear="4" ctrlrange="-1 1" forcerange="-1 1"/>', -3, {}, [8]),
        ('<position tendon="both" kp="10" forcerange="-2 2"/>', 1, {}, [8]),
        ('<position tendon="both" kp="10" forcerange="-2 2"/>', 1, {"limits": 6}, [-1, 14]),
        ('<motor tendon="both"/>' * 2, [3, 4], {"tendon": 'actuatorfrcrange="-5 5"'}, [2]),
        ('<position tendon="rope" kp="10" forcerange="-2 2"/>', 0, {}, [10 * 2**0.5 - 2]),
        ('<motor tendon="rope"/>', 2**0.5, {"limits": {"a": 0.25}}, [0.75]),
        ('<motor site="tip" gear="0 0 1" forcerange="0 2"/>', 3, {}, [1]),
        # What the gains cannot explain counts as 1% too much.
        ('<motor joint="a"/>', 0, {"joint": 'actuatorfrcrange="-5 5" actuatorgravcomp="true"'}, [0.05]),
        ('<muscle joint="a" force="900" lengthrange="-1 1" forcerange="-2 2"/>', 1, {}, [0.02]),
    ],
)
def test_the_excess_is_that_of_the_torque_before_any_clamp(actuators, ctrl, options, expected):
    assert excess(actuators, ctrl, **options) == pytest.approx(expected, abs=1e-4)


def test_a_model_with_no_limits_needs_some():
    with pytest.raises(ValueError, match="Pass limits"):
        excess(SERVO.format(""), 0)


@pytest.mark.parametrize("backend", ["simd", "mujoco", pytest.param("mjx", marks=pytest.mark.features)])
def test_each_world_asks_with_its_own_gains(backend):
    xml = ARM.format(actuators=SERVO.format('kv="3" gear="2" forcerange="-2 2"'), joint="", tendon="")
    task = cbo_envs.MujocoTask(
        mujoco.MjModel.from_xml_string(xml),
        horizon=0.02,
        num_knots=2,
        qvel={"a": -1},
        running_cost=lambda state, _: state.torque_excess().sum(),
        terminal_cost=lambda state: state.torque_excess().sum(),
    )
    problem = cbo_envs.make_problem(task, backend=backend, robust={"samples": 2, "gain": 0.4})
    plan, expected = np.array([[1.0], [-0.5]]), []
    for world in problem._all_starts():
        model = model_of(task.model, world)
        free, data, excesses = copy.copy(model), data_at(model, world), []
        free.actuator_forcelimited[:] = False
        for data.ctrl in plan.repeat([10, 11], axis=0):
            mujoco.mj_forward(free, data)
            excesses.append(abs(data.qfrc_actuator[0]) - 4)
            mujoco.mj_step(model, data)
        expected.append(0.001 * sum(excesses[:-1]) + excesses[-1])
    np.testing.assert_allclose(problem.sample_costs(plan[None])[0], expected, rtol=1e-5)
