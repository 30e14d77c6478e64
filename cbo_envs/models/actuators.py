"""What each kind of MuJoCo actuator does at rest: which number sets its force, and which is a target position."""

import dataclasses
import functools
from typing import NamedTuple

import mujoco
import numpy as np

from cbo_envs.models.model_tables import UNLIMITED, is_hinge_or_slide

Bias, Dyn, Gain, Trn = mujoco.mjtBias, mujoco.mjtDyn, mujoco.mjtGain, mujoco.mjtTrn


class Line(NamedTuple):
    """`quantity = slope * value + offset`, for the value at `address` of `MjData.ctrl` or `MjData.act`."""

    address: int
    slope: float
    offset: float = 0.0

    def value_for(self, quantity: float) -> float:
        return (quantity - self.offset) / self.slope

    def values_for(self, quantities: tuple[float, float]) -> tuple[float, float]:
        low, high = sorted(self.value_for(quantity) for quantity in quantities)
        return low, high


@dataclasses.dataclass(frozen=True)
class Response:
    """An actuator with one output, at rest at its present length, once its activations have settled."""

    force: Line | None = None  # None if nothing sets a force at rest, as with a damper
    force_is_activation: bool = False  # an integrator's force follows `act`; all others follow `ctrl`
    target: Line | None = None  # a servo's target length, by its control
    is_motor: bool = False  # the force does not depend on the state, so a force limit bounds the control
    follower: int | None = None  # the activation that lags behind the first control
    current: Line | None = None  # a DC motor's force, by the activation that is its current


def controls_of(model: mujoco.MjModel, actuator: int) -> slice:
    first = model.actuator_ctrladr[actuator]
    return slice(first, first + model.actuator_ctrlnum[actuator])


def outputs_of(model: mujoco.MjModel, actuator: int) -> slice:
    first = model.actuator_outadr[actuator]
    return slice(first, first + model.actuator_outnum[actuator])


def inputs_of(model: mujoco.MjModel, actuator: int) -> dict[str, int]:
    """Indices into `ctrl` by MuJoCo's name for the input, such as "pos". A plain command's name is empty."""
    first, count = model.actuator_ctrladr[actuator], model.actuator_ctrlnum[actuator]
    return {mujoco.mj_actuatorInputName(model, actuator, i) or "": int(first + i) for i in range(count)}


def is_orientation_servo(model: mujoco.MjModel, actuator: int) -> bool:
    return bool(model.actuator_gaintype[actuator] == Gain.mjGAIN_SO3)


def response(model: mujoco.MjModel, actuator: int, length: float) -> Response:
    """Empty for what has no use in holding a pose, or is the user's own code."""
    gain_type = model.actuator_gaintype[actuator]
    if model.actuator_plugin[actuator] >= 0:
        return _plugin(model, actuator, length)
    if (
        model.actuator_trntype[actuator] == Trn.mjTRN_BODY
        or model.actuator_dyntype[actuator] == Dyn.mjDYN_USER
    ):
        return Response()
    if gain_type == Gain.mjGAIN_PID:
        return _pid(model, actuator, length)
    if gain_type == Gain.mjGAIN_DCMOTOR:
        return _dc_motor(model, actuator, length)
    if int(gain_type) in (Gain.mjGAIN_FIXED, Gain.mjGAIN_AFFINE, Gain.mjGAIN_MUSCLE):
        return _gain_and_bias(model, actuator, length)
    return Response()


def _gain_and_bias(model: mujoco.MjModel, actuator: int, length: float) -> Response:
    gains, biases = model.actuator_gainprm[actuator], model.actuator_biasprm[actuator]
    gain_type, bias_type = model.actuator_gaintype[actuator], model.actuator_biastype[actuator]
    output = model.actuator_outadr[actuator]
    muscle = (model.actuator_lengthrange[output], model.actuator_acc0[output])
    gain, bias = gains[0], 0.0
    if gain_type == Gain.mjGAIN_AFFINE:
        gain += gains[1] * length
    elif gain_type == Gain.mjGAIN_MUSCLE:
        gain = mujoco.mju_muscleGain(length, 0.0, *muscle, gains[:9])
    if bias_type == Bias.mjBIAS_AFFINE:
        bias = biases[0] + biases[1] * length
    elif bias_type == Bias.mjBIAS_MUSCLE:
        bias = mujoco.mju_muscleBias(length, *muscle, biases[:9])
    if gain == 0:
        return Response()

    control, activation = model.actuator_ctrladr[actuator], model.actuator_actadr[actuator]
    if model.actuator_dyntype[actuator] == Dyn.mjDYN_INTEGRATOR:
        return Response(force=Line(activation, gain, bias), force_is_activation=True)
    has_feedback = bias_type == Bias.mjBIAS_AFFINE and biases[1:3].any()
    is_servo = has_feedback and biases[1] < 0
    return Response(
        force=Line(control, gain, bias),
        target=Line(control, -gain / biases[1], -biases[0] / biases[1]) if is_servo else None,
        is_motor=gain_type == Gain.mjGAIN_FIXED and not has_feedback,
        follower=activation if activation >= 0 else None,
    )


def _pid(model: mujoco.MjModel, actuator: int, length: float) -> Response:
    _, kp, kv = -model.actuator_biasprm[actuator, :3]
    has_slew = model.actuator_dyntype[actuator] == Dyn.mjDYN_PID and model.actuator_dynprm[actuator, 1] > 0
    return _controller(model, actuator, length, (kp, model.actuator_gainprm[actuator, 0], kv), has_slew)


def _dc_motor(model: mujoco.MjModel, actuator: int, length: float) -> Response:
    resistance, constant, _, _, kp, ki, kv = model.actuator_gainprm[actuator, :7]
    time_constant, slew = model.actuator_dynprm[actuator, [0, 7]]
    if constant == 0:
        return Response()
    result = _controller(model, actuator, length, (kp, ki, kv), slew > 0)
    inputs = inputs_of(model, actuator)
    if list(inputs) == ["voltage"]:
        result = Response(force=Line(inputs["voltage"], constant / resistance))
    last_activation = model.actuator_actadr[actuator] + model.actuator_actnum[actuator] - 1
    return dataclasses.replace(result, current=Line(last_activation, constant) if time_constant > 0 else None)


def _controller(
    model: mujoco.MjModel, actuator: int, length: float, gains: tuple[float, float, float], has_slew: bool
) -> Response:
    """MuJoCo's PID law, whose activations are the slewed input and then the integral."""
    kp, ki, kv = gains
    inputs, activation = inputs_of(model, actuator), model.actuator_actadr[actuator]
    target = Line(inputs["pos"], 1.0) if "pos" in inputs else None
    result = Response(target=target, follower=activation if has_slew else None)
    spring = 0.0 if target else -kp * length  # with no "pos" input, the target is 0
    if "ff" in inputs:
        is_motor = target is None and kp == 0 and kv == 0
        return dataclasses.replace(result, force=Line(inputs["ff"], 1.0, spring), is_motor=is_motor)
    if ki:
        return dataclasses.replace(
            result, force=Line(activation + int(has_slew), ki), force_is_activation=True
        )
    if target and kp:
        return dataclasses.replace(result, force=Line(target.address, kp, -kp * length))
    if "vel" in inputs and kv:
        return dataclasses.replace(result, force=Line(inputs["vel"], kv, spring))
    return result


def _plugin(model: mujoco.MjModel, actuator: int, length: float) -> Response:
    """Of the plugins, only MuJoCo's own PID is known."""
    instance, control = model.actuator_plugin[actuator], model.actuator_ctrladr[actuator]
    if model.plugin[instance] != _pid_plugin_slot() or model.actuator_dyntype[actuator] != Dyn.mjDYN_NONE:
        return Response()
    attributes = bytes(model.plugin_attr)[model.plugin_attradr[instance] :].split(b"\0")
    kp, ki = (float(text or 0) for text in attributes[:2])
    # An integral finds the force in time, and would undo a target that is set off to make it.
    force = Line(control, kp, -kp * length) if kp and not ki else None
    return Response(force=force, target=Line(control, 1.0))


@functools.cache
def _pid_plugin_slot() -> int:
    """A compiled model knows its plugins by number alone."""
    xml = """<mujoco>
      <extension><plugin plugin="mujoco.pid"/></extension>
      <worldbody><body><joint name="joint"/><geom size="1"/></body></worldbody>
      <actuator><plugin plugin="mujoco.pid" joint="joint"/></actuator>
    </mujoco>"""
    return int(mujoco.MjModel.from_xml_string(xml).plugin[0])


def force_range(model: mujoco.MjModel, actuator: int) -> tuple[float, float]:
    """The forces that get through its own `forcerange`, and its joint's or tendon's `actuatorfrcrange`."""
    low, high = model.actuator_forcerange[actuator] if model.actuator_forcelimited[actuator] else UNLIMITED
    target, gear = model.actuator_trnid[actuator, 0], _gear(model, actuator)
    if _drives_scalar_joint(model, actuator) and model.jnt_actfrclimited[target] and gear:
        shared = tuple(np.sort(model.jnt_actfrcrange[target] / gear))
    elif model.actuator_trntype[actuator] == Trn.mjTRN_TENDON and model.tendon_actfrclimited[target]:
        shared = model.tendon_actfrcrange[target]  # MuJoCo clamps this one before the gear
    else:
        shared = UNLIMITED
    return max(low, shared[0]), min(high, shared[1])


def length_range(model: mujoco.MjModel, actuator: int) -> tuple[float, float]:
    """The lengths that the range of its joint or tendon allows."""
    target, gear = model.actuator_trnid[actuator, 0], _gear(model, actuator)
    if _drives_scalar_joint(model, actuator) and model.jnt_limited[target]:
        ends = gear * model.jnt_range[target]
    elif _drives_joint(model, actuator) and model.jnt_limited[target]:  # a ball's range is its largest angle
        axis = model.actuator_gear[model.actuator_outadr[actuator], :3]
        ends = np.linalg.norm(axis) * model.jnt_range[target, 1] * np.array([-1, 1])
    elif model.actuator_trntype[actuator] == Trn.mjTRN_TENDON and model.tendon_limited[target]:
        ends = gear * model.tendon_range[target]
    else:
        return UNLIMITED
    return (ends.min(), ends.max()) if np.ptp(ends) else UNLIMITED


def _gear(model: mujoco.MjModel, actuator: int) -> float:
    return float(model.actuator_gear[model.actuator_outadr[actuator], 0])


def _drives_joint(model: mujoco.MjModel, actuator: int) -> bool:
    return int(model.actuator_trntype[actuator]) in (Trn.mjTRN_JOINT, Trn.mjTRN_JOINTINPARENT)


def _drives_scalar_joint(model: mujoco.MjModel, actuator: int) -> bool:
    return _drives_joint(model, actuator) and is_hinge_or_slide(model)[model.actuator_trnid[actuator, 0]]
