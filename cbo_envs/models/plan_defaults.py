"""The default plan, bounds and spread of a MuJoCo task: hold the start pose, within the model's limits."""

from typing import NamedTuple

import mujoco
import numpy as np

from cbo_envs.models import actuators, statics
from cbo_envs.models.actuators import Response
from cbo_envs.models.model_files import sets_controls
from cbo_envs.models.model_tables import UNLIMITED, ranges
from cbo_envs.support import mujoco_log


class PlanDefaults(NamedTuple):
    """One value for each control."""

    x0: np.ndarray
    low: np.ndarray
    high: np.ndarray
    sigma0: np.ndarray

    def spread_within(self, bounds: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
        """The spread under a task's bounds: a quarter of their range, or `sigma0` where they are open or ours."""
        if bounds is None:
            return self.sigma0
        low, high = bounds
        are_ours = (low == self.low) & (high == self.high)
        return np.where(np.isfinite(high - low) & (high > low) & ~are_ours, (high - low) / 4, self.sigma0)


def hold_start(model: mujoco.MjModel, start: mujoco.MjData) -> PlanDefaults:
    """Give `start` the controls that hold its pose, unless its keyframe has some, and return the defaults.

    In a pose other than `qpos0`, activations that are all zero and delayed controls are set to match. Otherwise
    an `intvelocity` servo, say, would pull towards 0 whatever the plan.
    """
    with mujoco_log.quiet():
        working_model, rest = statics.at_rest(model, start)
    lengths = rest.actuator_length
    responses = [
        actuators.response(model, i, lengths[model.actuator_outadr[i]]) for i in range(model.nactuator)
    ]
    has_controls = _has_keyframe_controls(model, start)
    unsettled = _unsettled(model, start, lengths)

    holding = {"ctrl": rest.ctrl.copy(), "act": start.act.copy()}
    forces = np.zeros(model.nout)
    if not has_controls or (model.na and unsettled.any()):
        forces = statics.holding_forces(working_model, rest, *_reachable_forces(model, rest, responses))
    for actuator, response in enumerate(responses):
        outputs = actuators.outputs_of(model, actuator)
        if actuators.is_orientation_servo(model, actuator):
            _hold_orientation(model, actuator, lengths[outputs], forces[outputs], holding)
        else:
            _hold(response, lengths[outputs][0], forces[outputs][0], holding)
    if not has_controls:
        start.ctrl = np.clip(holding["ctrl"], *_control_ranges(model))
    start.ctrl += 0.0  # no negative zeros
    _settle(model, start, responses, holding["act"], unsettled)
    return _defaults(model, responses, start.ctrl.copy())


def _has_keyframe_controls(model: mujoco.MjModel, start: mujoco.MjData) -> bool:
    """A keyframe's controls belong to its pose: they count only if the start has both."""
    return any(
        sets_controls(ctrl) and np.array_equal(ctrl, start.ctrl) and np.array_equal(qpos, start.qpos)
        for ctrl, qpos in zip(model.key_ctrl, model.key_qpos, strict=True)
    )


def _unsettled(model: mujoco.MjModel, start: mujoco.MjData, lengths: np.ndarray) -> np.ndarray:
    """Which actuators' own state may be set. At `qpos0`, only that of a servo whose length there is not 0."""
    if not np.array_equal(start.qpos, model.qpos0):
        return np.ones(model.nactuator, bool)
    has_spring = (model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE.value) & (
        model.actuator_biasprm[:, 1] < 0
    )
    return has_spring & (lengths[model.actuator_outadr] != 0)


def _control_ranges(model: mujoco.MjModel) -> np.ndarray:
    return ranges(model.actuator_ctrllimited, model.actuator_ctrlrange)


def _reachable_forces(model: mujoco.MjModel, rest: mujoco.MjData, responses: list[Response]) -> np.ndarray:
    """The lowest and highest force of each output. Where nothing sets it, both are what it is."""
    reachable = np.array([rest.actuator_force, rest.actuator_force])
    controls = _control_ranges(model)
    for actuator, response in enumerate(responses):
        outputs = actuators.outputs_of(model, actuator)
        group = model.actuator_group[actuator]
        if 0 <= group <= 30 and model.opt.disableactuator >> group & 1:
            continue
        if actuators.is_orientation_servo(model, actuator):
            reachable[:, outputs] = np.array(UNLIMITED)[:, None]
        elif response.force:
            index, slope, offset = response.force
            values = np.array(UNLIMITED) if response.force_is_activation else controls[:, index]
            if model.actuator_dyntype[actuator] == mujoco.mjtDyn.mjDYN_MUSCLE:
                values = np.clip(values, 0, 1)
            ends = np.sort(slope * values + offset)
            reachable[:, outputs.start] = np.clip(ends, *actuators.force_range(model, actuator))
        elif response.target:
            reachable[:, outputs] = 0  # it will be on its target
    return reachable


def _hold(response: Response, length: float, force: float, holding: dict[str, np.ndarray]) -> None:
    if response.target:
        holding["ctrl"][response.target.address] = response.target.value_for(length)
    if response.force:
        field = "act" if response.force_is_activation else "ctrl"
        holding[field][response.force.address] = response.force.value_for(force)
    if response.current:
        holding["act"][response.current.address] = response.current.value_for(force)


def _hold_orientation(
    model: mujoco.MjModel,
    actuator: int,
    rotation: np.ndarray,
    torque: np.ndarray,
    holding: dict[str, np.ndarray],
) -> None:
    """The servo's torque is `kp` times the rotation from where it is to its target."""
    target, kp = np.array([1.0, 0, 0, 0]), model.actuator_gainprm[actuator, 0]
    mujoco.mju_quatIntegrate(target, rotation, 1)
    mujoco.mju_quatIntegrate(target, torque, 1 / kp if kp else 0)
    vector = np.zeros(3)
    mujoco.mju_quat2Vel(vector, target, 1)
    if model.actuator_dyntype[actuator] == mujoco.mjtDyn.mjDYN_INTEGRATOR:
        holding["act"][model.actuator_actadr[actuator] :][:3] = vector
    else:
        holding["ctrl"][actuators.controls_of(model, actuator)] = (
            target if model.actuator_ctrlnum[actuator] == 4 else vector
        )


def _settle(
    model: mujoco.MjModel,
    start: mujoco.MjData,
    responses: list[Response],
    act: np.ndarray,
    unsettled: np.ndarray,
) -> None:
    has_activations = start.act.any()
    for actuator in np.flatnonzero(unsettled).tolist():
        controls = start.ctrl[actuators.controls_of(model, actuator)]
        if samples := model.actuator_history[actuator, 0]:
            mujoco.mj_initCtrlHistory(model, start, actuator, None, np.tile(controls, (samples, 1)))
        if has_activations or not model.actuator_actnum[actuator]:
            continue
        if responses[actuator].follower is not None:
            act[responses[actuator].follower] = controls[0]
        own = model.actuator_actadr[actuator] + np.arange(model.actuator_actnum[actuator])
        limits = model.actuator_actrange[actuator] if model.actuator_actlimited[actuator] else UNLIMITED
        start.act[own] = np.clip(act[own], *limits)


def _defaults(model: mujoco.MjModel, responses: list[Response], x0: np.ndarray) -> PlanDefaults:
    low, high = _control_ranges(model)
    useful = high - low  # the width of the controls that make a difference
    for actuator, response in enumerate(responses):
        travel = actuators.length_range(model, actuator)
        if response.target:
            index, (first, last) = response.target.address, response.target.values_for(travel)
            useful[index] = min(useful[index], last - first)
            if not model.actuator_ctrllimited[index]:
                low[index], high[index] = min(first, x0[index]), max(last, x0[index])
        elif response.force_is_activation and response.force:
            # The control is a rate: one that crosses the range in a second.
            index = model.actuator_ctrladr[actuator]
            if model.actuator_actlimited[actuator]:
                travel = model.actuator_actrange[actuator]
            if not model.actuator_ctrllimited[index]:
                useful[index] = travel[1] - travel[0]
        if response.force is None or response.force_is_activation:
            continue
        index = response.force.address
        first, last = response.force.values_for(actuators.force_range(model, actuator))
        is_target = response.target is not None and response.target.address == index
        if _force_limit_bounds_control(model, actuator, response):
            low[index], high[index] = np.clip([first, last], low[index], high[index])
            useful[index] = high[index] - low[index]
        elif np.isinf(useful[index]) and not is_target:
            # A speed or a voltage: more than saturates at rest is of use in motion, so this is no bound.
            useful[index] = max(last - first, 4.0)
    sigma0 = np.where(np.isfinite(useful) & (useful > 0), useful / 4, 1.0)
    return PlanDefaults(x0, low, high, sigma0)


def _force_limit_bounds_control(model: mujoco.MjModel, actuator: int, response: Response) -> bool:
    """A motor that lags gets to its limit sooner with a larger command, so a `ctrlrange` of its own stands."""
    has_own_range = model.actuator_ctrllimited[model.actuator_ctrladr[actuator]]
    return response.is_motor and not (response.follower is not None and has_own_range)
