"""The table of actuators, and which tendons are damped implicitly."""

import mujoco
import numpy as np

from cbo_sim.lanes.records import blank
from cbo_sim.memory.tree import FILTER, INTEGRATOR, NO_DYNAMICS, Actuator
from cbo_sim.model.allow_list import UnsupportedError, is_disabled, on_ball_joints
from cbo_sim.model.fields import element_name
from cbo_sim.model.frames import Frames
from cbo_sim.model.softness import inverse
from cbo_sim.model.tendons import limited_balls
from cbo_sim.model.tree import limits


def actuator_table(frames: Frames) -> np.ndarray:
    model, actuators = frames.model, blank(Actuator, frames.model.nactuator)
    on_tendon, targets = model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_TENDON), model.actuator_trnid[:, 0]
    actuators["tendon"], actuators["link"] = np.where(on_tendon, targets, -1), -1
    actuators["link"][~on_tendon] = frames.link_of_joint[targets[~on_tendon]]
    actuators["gear"] = model.actuator_gear[:, 0]
    on_ball = on_ball_joints(model)
    actuators["tendon"][on_ball] = model.ntendon + len(limited_balls(model)) + np.arange(on_ball.sum())
    actuators["link"][on_ball], actuators["gear"][on_ball] = -1, 1

    actuators["gain"], actuators["bias"] = model.actuator_gainprm[:, :3], model.actuator_biasprm[:, :3]
    actuators["gain"][model.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_FIXED), 1:] = 0
    actuators["bias"][model.actuator_biastype == int(mujoco.mjtBias.mjBIAS_NONE)] = 0
    clamps = model.actuator_ctrllimited & (not is_disabled(model, "CLAMPCTRL"))
    actuators["ctrl_range"] = limits(clamps, model.actuator_ctrlrange)
    actuators["force_range"] = limits(model.actuator_forcelimited, model.actuator_forcerange)

    dynamics, kinds, timestep = model.actuator_dyntype, mujoco.mjtDyn, model.opt.timestep
    simple_kinds = [dynamics == int(kinds.mjDYN_NONE), dynamics == int(kinds.mjDYN_INTEGRATOR)]
    actuators["dynamics"] = np.select(simple_kinds, [NO_DYNAMICS, INTEGRATOR], FILTER)
    actuators["act"], actuators["acts_early"] = model.actuator_actadr, model.actuator_actearly
    actuators["act_range"] = limits(model.actuator_actlimited, model.actuator_actrange)
    actuators["rate"] = rate = inverse(model.actuator_dynprm[:, 0])
    exact_step = -np.expm1(-timestep * rate) / rate
    actuators["act_step"] = np.where(dynamics == int(kinds.mjDYN_FILTEREXACT), exact_step, timestep)
    if ((actuators["dynamics"] != NO_DYNAMICS) != (actuators["act"] >= 0)).any():
        raise UnsupportedError(["an actuator whose actdim does not fit its dyntype"])
    return actuators


def feels_velocity(actuators: np.ndarray) -> np.ndarray:
    return (actuators["gain"][:, 2] != 0) | (actuators["bias"][:, 2] != 0)


def implicit_tendons(
    model: mujoco.MjModel, links: np.ndarray, terms: np.ndarray, tendons: np.ndarray, actuators: np.ndarray
) -> list[int]:
    """The tendons whose damping implicitfast integrates implicitly: those whose joints lie on one branch."""
    if model.opt.integrator != mujoco.mjtIntegrator.mjINT_IMPLICITFAST:
        return []
    found = []
    for index, tendon in enumerate(tendons):
        members = terms["link"][tendon["first"] : tendon["end"]]
        servos = actuators[(actuators["tendon"] == index) & feels_velocity(actuators)]
        if not (tendon["damping"] or len(servos)) or not len(members) or not _is_one_branch(links, members):
            continue
        name = element_name(model, "tendon", index) if index < model.ntendon else ""
        if tendon["damping"] < 0 or (servos["bias"][:, 2] > 0).any() or servos["gain"][:, 2].any():
            raise UnsupportedError([f"implicitfast with a tendon whose damping can be negative{name}"])
        found.append(index)
    return found


def _is_one_branch(links: np.ndarray, members: np.ndarray) -> bool:
    link, left = members.max(), set(members)
    while link:
        left.discard(link)
        link = links["parent"][link]
    return not left
