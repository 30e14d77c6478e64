"""The tables of tendons, their terms and their spans.

After the model's own tendons come some that stand for ball joints: one for each limit, whose length is the angle, and
one for each actuator, whose terms are its gear.
"""

import itertools
from collections.abc import Iterator

import mujoco
import numpy as np

from cbo_sim.lanes.records import blank
from cbo_sim.memory.tree import Span, Tendon, Term
from cbo_sim.model.allow_list import is_disabled, on_ball_joints
from cbo_sim.model.frames import BALL_JOINT, Frames
from cbo_sim.model.tree import joints_between, reflected


def limited_balls(model: mujoco.MjModel) -> np.ndarray:
    return np.flatnonzero((model.jnt_type == BALL_JOINT) & model.jnt_limited)


def tendon_tables(frames: Frames, links: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms begin with one for each wrap, and then one for each joint alone, which joint equalities use."""
    model = frames.model
    balls, motors = limited_balls(model), np.flatnonzero(on_ball_joints(model))
    joints = np.where(model.wrap_type == int(mujoco.mjtWrap.mjWRAP_JOINT), model.wrap_objid, 0)
    own_links = frames.link_of_joint[np.append(joints, np.arange(model.njnt))]
    terms = list(zip(own_links, np.append(model.wrap_prm, np.ones(model.njnt)), strict=True))
    tendons = blank(Tendon, model.ntendon + len(balls) + len(motors))
    spans: list[np.ndarray] = []
    tendons["implicit_block"] = -1

    own = tendons[: model.ntendon]
    own["first"], own["end"] = model.tendon_adr, model.tendon_adr + model.tendon_num
    own["spring_range"] = model.tendon_lengthspring
    if not is_disabled(model, "SPRING"):
        own["stiffness"] = model.tendon_stiffness
    if not is_disabled(model, "DAMPER"):
        own["damping"] = model.tendon_damping + reflected(model, model.actuator_damping, on_tendons=True)
    for index in np.flatnonzero(model.tendon_type == int(mujoco.mjtTendon.mjTENDON_SPATIAL)).tolist():
        own["first"][index], own["first_span"][index] = len(terms), len(spans)
        for sites, share in _pieces(model, index):
            span, ends = blank(Span, 1), frames.link_of_body[model.site_bodyid[sites]]
            span["link1"], span["link2"] = ends
            span["sites"], span["share"] = frames.local_pos(ends, frames.data.site_xpos[sites]), share
            span["first"] = len(terms)
            terms += joints_between(links, *ends)
            span["end"] = len(terms)
            spans.append(span)
        own["end"][index], own["end_span"][index] = len(terms), len(spans)

    gears = np.vstack([np.ones((len(balls), 3)), model.actuator_gear[motors, :3]])
    for index, (joint, gear) in enumerate(
        zip([*balls, *model.actuator_trnid[motors, 0]], gears, strict=True)
    ):
        tendon = tendons[model.ntendon + index]
        tendon["first"], tendon["end"], tendon["is_angle"] = len(terms), len(terms) + 3, index < len(balls)
        terms += zip(frames.link_of_joint[joint] + np.arange(3), gear, strict=True)

    table = blank(Term, len(terms))
    table["link"], table["weight"] = np.transpose(terms)
    return tendons, table, np.concatenate([blank(Span, 0), *spans])


def _pieces(model: mujoco.MjModel, tendon: int) -> Iterator[tuple[np.ndarray, float]]:
    """Each two neighbouring sites, and what the last pulley leaves of their distance."""
    share, pulley = 1.0, int(mujoco.mjtWrap.mjWRAP_PULLEY)
    for wrap, following in itertools.pairwise(model.tendon_adr[tendon] + np.arange(model.tendon_num[tendon])):
        if model.wrap_type[wrap] == pulley:
            share = 1 / model.wrap_prm[wrap]
        elif model.wrap_type[following] != pulley:
            yield model.wrap_objid[[wrap, following]], share
