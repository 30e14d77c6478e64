"""HTML files that play a motion beside its source. They draw the robot's collision shapes, and need no GL."""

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
BODY_ERROR = "The bodies' mean distance from the clip (cm)"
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
    path: Path, clip: Clip, qpos: np.ndarray, verdict: Judged, test: str, report: cbo_plan.Report | None
) -> None:
    robot, motion = clip.robot, qpos[::STRIDE]
    ghost = clip.at(np.arange(len(motion)) * STRIDE / RATE)
    errors = [(title, values.round(4).tolist()) for title, values in errors_of(robot, motion, ghost).items()]
    scene = scene_of(robot, motion, RATE / STRIDE) | {"ghost": _body_poses(robot, ghost), "errors": errors}
    heading = {"name": clip.name, "outcome": verdict.outcome, "success": verdict.success, "test": test}
    joints = report.joints if report else {}
    write_page(
        path, "motion.html", **heading, scene=scene, verdict=verdict, servos=robot.servos, joints=joints
    )


def errors_of(robot: Robot, qpos: np.ndarray, wanted: np.ndarray) -> dict[str, np.ndarray]:
    """In each frame, by a title with the unit."""
    return {
        BODY_ERROR: 100 * np.linalg.norm(robot.places(qpos) - robot.places(wanted), axis=2).mean(axis=1),
        "The joints' error, as a root mean square (rad)": np.sqrt(
            np.mean((qpos - wanted)[:, robot.joints] ** 2, axis=1)
        ),
    }


def write_page(path: Path, template: str, **values: Any) -> None:
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    write_atomically(path, templates.get_template(template).render(values))


def scene_of(robot: Robot, qpos: np.ndarray, fps: float) -> dict[str, Any]:
    """What `player.html` needs."""
    shapes = {"size": robot.size, "base": int(robot.bodies[0]), "rods": _rods(robot)}
    return shapes | {"fps": fps, "poses": _body_poses(robot, qpos)}


def _body_poses(robot: Robot, qpos: np.ndarray) -> list[Any]:
    """Of each body in each frame, in thousandths."""
    poses = [np.hstack([data.xpos, data.xquat]) for data in robot.along(qpos)]
    return (1000 * np.array(poses)).round().astype(int).tolist()


def _rods(robot: Robot) -> list[Any]:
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
