"""The tables of limits, friction loss and equalities."""

import mujoco
import numpy as np

from cbo_sim.lanes.records import blank
from cbo_sim.memory.constraints import CONNECT, SCALAR, WELD, Equality, Row, TendonLimit
from cbo_sim.model.allow_list import is_disabled
from cbo_sim.model.frames import BALL_JOINT, Frames, quat_product
from cbo_sim.model.softness import exponent, inverse, softness
from cbo_sim.model.tendons import limited_balls
from cbo_sim.model.tree import UNLIMITED

_INWARDS = np.array([1, -1])  # a margin narrows a range


def _soften(model: mujoco.MjModel, table: np.ndarray, solref: np.ndarray, solimp: np.ndarray) -> None:
    table["softness"], table["exponent"] = softness(model, solref, solimp), exponent(solimp)


def _enabled(model: mujoco.MjModel, flag: str, is_present: np.ndarray) -> np.ndarray:
    return np.flatnonzero(is_present.astype(bool) & (not is_disabled(model, "CONSTRAINT", flag)))


def row_table(frames: Frames) -> np.ndarray:
    model = frames.model
    dofs = _enabled(model, "FRICTIONLOSS", model.dof_frictionloss > 0)
    frictions = blank(Row, len(dofs))
    frictions["link"], frictions["friction_loss"] = frames.first_dof + dofs, model.dof_frictionloss[dofs]
    frictions["inverse_weight"] = inverse(model.dof_invweight0[dofs])
    _soften(model, frictions, model.dof_solref[dofs], model.dof_solimp[dofs])

    joints = _enabled(model, "LIMIT", model.jnt_limited & (model.jnt_type != BALL_JOINT))
    stops = blank(Row, len(joints))
    stops["link"] = frames.link_of_joint[joints]
    stops["range"] = model.jnt_range[joints] + model.jnt_margin[joints, None] * _INWARDS
    stops["inverse_weight"] = inverse(model.dof_invweight0[model.jnt_dofadr[joints]])
    _soften(model, stops, model.jnt_solref[joints], model.jnt_solimp[joints])
    return np.concatenate([frictions, stops])


def tendon_limit_table(model: mujoco.MjModel) -> np.ndarray:
    tendons = _enabled(model, "LIMIT", model.tendon_limited)
    stops = blank(TendonLimit, len(tendons))
    stops["tendon"] = tendons
    stops["range"] = model.tendon_range[tendons] + model.tendon_margin[tendons, None] * _INWARDS
    stops["inverse_weight"] = inverse(model.tendon_invweight0[tendons]) / 4  # a pyramid's edges share it
    _soften(model, stops, model.tendon_solref_lim[tendons], model.tendon_solimp_lim[tendons])

    balls = limited_balls(model)[: 0 if is_disabled(model, "CONSTRAINT", "LIMIT") else None]
    cones = blank(TendonLimit, len(balls))
    cones["tendon"] = model.ntendon + np.arange(len(balls))
    cones["range"][:, 0] = -UNLIMITED
    cones["range"][:, 1] = model.jnt_range[balls].max(axis=1) - model.jnt_margin[balls]
    cones["inverse_weight"] = inverse(model.dof_invweight0[model.jnt_dofadr[balls]]) / 4
    _soften(model, cones, model.jnt_solref[balls], model.jnt_solimp[balls])
    return np.concatenate([stops, cones])


def equality_table(frames: Frames) -> np.ndarray:
    model = frames.model
    count = len(_enabled(model, "EQUALITY", np.ones(model.neq)))
    equalities = blank(Equality, count)
    _soften(model, equalities, model.eq_solref[:count], model.eq_solimp[:count])
    for index, equality in enumerate(equalities):
        if model.eq_type[index] in (int(mujoco.mjtEq.mjEQ_CONNECT), int(mujoco.mjtEq.mjEQ_WELD)):
            _between_bodies(frames, index, equality)
        else:
            _between_lengths(model, index, equality)
    return equalities


def _between_bodies(frames: Frames, index: int, equality: np.void) -> None:
    model, data, numbers = frames.model, frames.data, frames.model.eq_data[index]
    is_weld = model.eq_type[index] == int(mujoco.mjtEq.mjEQ_WELD)
    objects = np.array([model.eq_obj1id[index], model.eq_obj2id[index]])
    if model.eq_objtype[index] == int(mujoco.mjtObj.mjOBJ_SITE):
        bodies, anchors, turns = model.site_bodyid[objects], data.site_xpos[objects], model.site_quat[objects]
    else:
        bodies, turns = objects, np.array([numbers[6:10], [1, 0, 0, 0]])
        offsets = numbers[:6].reshape(2, 3)[::-1] if is_weld else numbers[:6].reshape(2, 3)
        anchors = data.xpos[bodies] + np.einsum("bij,bj->bi", data.xmat[bodies].reshape(2, 3, 3), offsets)
    links = frames.link_of_body[bodies]
    equality["kind"], equality["torque_scale"] = WELD if is_weld else CONNECT, numbers[10]
    equality["link1"], equality["link2"] = links
    equality["anchors"] = frames.local_pos(links, anchors)
    equality["inverse_weights"] = inverse(model.body_invweight0[bodies].sum(axis=0))
    for name, link, body, turn in zip(("quat1", "quat2"), links, bodies, turns, strict=True):
        equality[name] = frames.local_quat(link, quat_product(data.xquat[body], turn))


def _between_lengths(model: mujoco.MjModel, index: int, equality: np.void) -> None:
    equality["kind"], equality["polynomial"], weight = SCALAR, model.eq_data[index, :5], 0.0
    for side, member in enumerate((model.eq_obj1id[index], model.eq_obj2id[index])):
        if member < 0:
            continue
        if model.eq_type[index] == int(mujoco.mjtEq.mjEQ_JOINT):
            first, count, reference = model.nwrap + member, 1, model.qpos0[model.jnt_qposadr[member]]
            weight += model.dof_invweight0[model.jnt_dofadr[member]]
        else:
            first, count = model.tendon_adr[member], model.tendon_num[member]
            reference = model.tendon_length0[member]
            weight += model.tendon_invweight0[member]
        equality[f"first{side + 1}"], equality[f"end{side + 1}"] = first, first + count
        equality["references"][side] = reference
    equality["inverse_weights"] = inverse(np.array(weight))
