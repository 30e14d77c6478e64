"""A first plan from the poses that a hand should pass through. mink does the inverse kinematics."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation, Slerp

from cbo_common import checks
from cbo_envs.core.mujoco_fields import data_at
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State
from cbo_envs.models import mujoco_names
from cbo_envs.models.model_tables import is_hinge_or_slide
from cbo_envs.models.plan_defaults import hold_start

ITERATIONS, MOST_MISS = 30, 0.02  # for each knot; metres


@dataclasses.dataclass(frozen=True)
class Waypoint:
    """Where a frame is at a time. What is left out stays as it was.

    Attributes:
        controls: by actuator, from this time on, such as a gripper's.
    """

    time: float
    pos: ArrayLike | None = None
    quat: ArrayLike | None = None
    controls: Mapping[str, float] = dataclasses.field(default_factory=dict)


def plan_through(
    task: MujocoTask, frame: str, waypoints: Sequence[Waypoint], start: State | None = None
) -> np.ndarray:
    """Servo targets that take a site, body or geom from `start` through the waypoints, with a stop at each.

    It knows nothing of contacts or of the servos' lag: it is an `x0`. If no waypoint has a `quat`, the frame may turn.
    """
    import mink  # slow to import, and seldom needed

    if not isinstance(task, MujocoTask):
        raise TypeError(f"task must be a MujocoTask, such as problem.task, got {type(task).__name__}.")
    model, data = task.model, data_at(task.model, start or task.start(np.random.default_rng(0)))
    kind, index = mujoco_names.frame(model, frame, body=None, site=None, geom=None)
    body = index if kind == "body" else getattr(model, f"{kind}_bodyid")[index]
    movers = _servos_that_move(model, body, frame)
    joints = model.actuator_trnid[movers, 0]
    # The other joints are frozen where they are, which in a simulated state may be past a limit.
    ik_model = copy.copy(model)
    ik_model.jnt_limited[np.setdiff1d(np.arange(model.njnt), joints)] = False
    robot = mink.Configuration(ik_model, data.qpos)
    first = robot.get_transform_frame_to_world(frame, kind)
    times, places, turns = _path(waypoints, first.translation(), first.rotation().wxyz)
    aim = mink.FrameTask(
        frame, kind, 1.0, 0.3 * any(point.quat is not None for point in waypoints), lm_damping=1.0
    )
    others = np.setdiff1d(np.arange(model.nv), model.jnt_dofadr[joints]).tolist()
    frozen = [mink.DofFreezingTask(model, others)] if others else []
    limits = [mink.ConfigurationLimit(ik_model)]
    rows = model.actuator_ctrladr[movers]

    plan = np.tile(data.ctrl, (task.num_knots, 1))
    for knot, time in enumerate(_knot_times(task)):
        leg = min(np.searchsorted(times, time, side="right"), len(times) - 1) - 1
        share = min((time - times[leg]) / (times[leg + 1] - times[leg]), 1)
        share = share**2 * (3 - 2 * share)
        pos, turn = places[leg] + share * (places[leg + 1] - places[leg]), turns(leg + share)
        aim.set_target(mink.SE3(np.append(turn.as_quat(scalar_first=True), pos)))
        for _ in range(ITERATIONS):
            step = mink.solve_ik(robot, [aim], 1.0, "daqp", damping=1e-4, limits=limits, constraints=frozen)
            robot.integrate_inplace(step, 1.0)
            if np.abs(step).max() < 1e-4:
                break
        miss = np.linalg.norm(robot.get_transform_frame_to_world(frame, kind).translation() - pos)
        if miss > MOST_MISS:
            raise ValueError(
                f"{frame} cannot reach {pos.round(3).tolist()} at {time:.3g} s: it misses by {miss:.2g} m."
            )
        data.qpos = robot.q
        plan[knot, rows] = hold_start(model, data).x0[rows]
    for point in waypoints:
        for name, value in point.controls.items():
            row = model.actuator_ctrladr[mujoco_names.find(model, "actuator", name)]
            plan[_knot_times(task) >= point.time, row] = checks.finite(f"controls[{name!r}]", value)
    return plan.clip(*task.bounds or (-np.inf, np.inf))


def _knot_times(task: MujocoTask) -> np.ndarray:
    """When each knot acts the most."""
    weights = np.eye(task.num_knots)
    if task.interpolation != "zero":
        weights = task.spline_weights.reshape(-1, task.num_knots)
    return task.horizon * (weights.argmax(axis=0) + 0.5) / len(weights)


def _servos_that_move(model: mujoco.MjModel, body: int, name: str) -> np.ndarray:
    bodies = [body]
    while bodies[-1]:
        bodies.append(model.body_parentid[bodies[-1]])
    joints = np.flatnonzero(np.isin(model.jnt_bodyid, bodies) & is_hinge_or_slide(model))
    on_joint = model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_JOINT)
    servos = on_joint & np.isin(model.actuator_trnid[:, 0], joints) & (model.actuator_biasprm[:, 1] < 0)
    if not servos.any():
        raise ValueError(
            f"No position servo moves {name}, so no plan of targets can lead it along waypoints."
        )
    return np.flatnonzero(servos)


def _path(waypoints: Sequence[Waypoint], pos: Any, quat: Any) -> tuple[np.ndarray, np.ndarray, Slerp]:
    """Times and places, the start's first, and the rotation as a function of their index."""
    if not waypoints or not all(isinstance(point, Waypoint) for point in waypoints):
        raise ValueError(f"waypoints must be a list of Waypoints, got {checks.shown(waypoints)}.")
    times, places, quats = [0.0], [pos], [quat]
    for point in waypoints:
        times.append(checks.number("a waypoint's time", point.time, low=times[-1], above=True))
        if point.pos is not None:
            pos = checks.finite_array("a waypoint's pos", point.pos, (3,))
        if point.quat is not None:
            quat = checks.finite_array("a waypoint's quat", point.quat, (4,))
        places.append(pos)
        quats.append(quat)
    turns = Slerp(range(len(times)), Rotation.from_quat(quats, scalar_first=True))
    return np.array(times), np.array(places), turns
