"""One HTML file that plays a motion beside its clip. It draws the robot's collision shapes, and needs no GL."""

from importlib import resources
from pathlib import Path
from typing import Any, Protocol

import jinja2
import mujoco
import numpy as np

import cbo_plan
from cbo_common.files import write_atomically
from cbo_track.clips.clip import Clip
from cbo_track.robots.robot import RATE, Robot

STRIDE = 2  # commands in a frame
BONE = 0.012  # metres
_EDGES = [(a, a | bit) for a in range(8) for bit in (1, 2, 4) if not a & bit]
_CORNERS = np.array([[(corner >> axis & 1) * 2 - 1 for axis in range(3)] for corner in range(8)])


class Judged(Protocol):
    @property
    def success(self) -> bool: ...

    @property
    def outcome(self) -> str: ...

    def figures(self) -> dict[str, str]: ...

    def notes(self) -> list[str]: ...


def save_page(
    path: Path, clip: Clip, qpos: np.ndarray, verdict: Judged, report: cbo_plan.Report | None
) -> None:
    robot, times = clip.robot, np.arange(0, len(qpos), STRIDE) / RATE
    motion, ghost = qpos[::STRIDE], clip.at(times)
    errors = np.linalg.norm(robot.places(motion) - robot.places(ghost), axis=2).mean(axis=1)
    scene = {
        "fps": RATE / STRIDE,
        "rods": rods_of(robot),
        "motion": body_poses(robot, motion),
        "ghost": body_poses(robot, ghost),
        "base": int(robot.bodies[0]),
        "size": float(np.ptp(robot.places(robot.model.qpos0[None])[0], axis=0).max()),
        "errors": (100 * errors).round(2).tolist(),
    }
    template = jinja2.Environment(autoescape=True).from_string(
        resources.files(__package__).joinpath("page.html").read_text("utf-8")
    )
    joints = report.joints if report else {}
    page = template.render(name=clip.name, verdict=verdict, servos=robot.servos, joints=joints, scene=scene)
    write_atomically(path, page)


def body_poses(robot: Robot, qpos: np.ndarray) -> list[Any]:
    """Of each body in each frame, in thousandths."""
    data, poses = mujoco.MjData(robot.model), []
    for frame in qpos:
        data.qpos = frame
        mujoco.mj_kinematics(robot.model, data)
        poses.append(np.hstack([data.xpos, data.xquat]))
    return (1000 * np.array(poses)).round().astype(int).tolist()


def rods_of(robot: Robot) -> list[Any]:
    """Each is a body, two points in its frame and a radius. Other shapes than capsules show their bounding boxes."""
    model = robot.model
    rods = [(model.body_parentid[body], np.zeros(3), model.body_pos[body], BONE) for body in robot.bodies[1:]]
    for geom in np.flatnonzero(model.body_weldid[model.geom_bodyid]):
        turn, (radius, half, _), body = np.zeros((3, 3)), model.geom_size[geom], model.geom_bodyid[geom]
        mujoco.mju_quat2Mat(turn.ravel(), model.geom_quat[geom])
        kind = mujoco.mjtGeom(model.geom_type[geom]).name
        if kind in ("mjGEOM_SPHERE", "mjGEOM_CAPSULE", "mjGEOM_CYLINDER"):
            reach = turn[:, 2] * half * (kind != "mjGEOM_SPHERE")
            rods.append((body, model.geom_pos[geom] - reach, model.geom_pos[geom] + reach, radius))
            continue
        corners = (
            model.geom_pos[geom] + (model.geom_aabb[geom, :3] + _CORNERS * model.geom_aabb[geom, 3:]) @ turn.T
        )
        rods += [(body, corners[a], corners[b], BONE / 3) for a, b in _EDGES]
    return [
        [int(body), a.round(4).tolist(), b.round(4).tolist(), float(radius)] for body, a, b, radius in rods
    ]
