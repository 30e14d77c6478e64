"""A robot's limbs, trunk and head, from its tree and its joints in the model's own pose. No name is read."""

from collections.abc import Sequence
from typing import NamedTuple

import mujoco
import numpy as np

from cbo_common import checks
from cbo_track.retargeting.branches import LIMBS, Tree
from cbo_track.retargeting.vectors import X, Z, across, length, unit
from cbo_track.robots.robot import Robot

ADVICE = "If it is a humanoid, name the bodies of its left and right foot and hand with --robot-limbs."
START_BEND = 0.5  # radians of knees and elbows, so that they begin to bend the right way


class Fixed(NamedTuple):
    """A point or a direction in a body's frame."""

    body: int
    vector: np.ndarray


class _Limb(NamedTuple):
    """In the world. `points` are the hip, knee and ankle, or the shoulder, elbow and wrist."""

    joints: np.ndarray
    hinge: int  # the knee or elbow
    points: np.ndarray
    tip: np.ndarray
    bend: float  # about the hinge's axis
    usual_bend: float  # in the middle of its range
    end_bends: int  # joints that tilt the foot or hand


class Humanoid:
    """
    Attributes:
        axes: by the keys of a `Person`'s directions, those that the robot has the joints for.
        hips: the point between them.
        feet: their bodies. `feet_roll` says whether the ankles tilt both ways.
        leg: its length from hip to ankle, in metres.
        start: a `qpos` from which to solve the first frame.
        found: for people to check.
    """

    def __init__(self, robot: Robot, ends: Sequence[str] | None = None) -> None:
        """`ends` name the last body of each of LIMBS."""
        self.robot, model = robot, robot.model
        self._data = data = mujoco.MjData(model)
        mujoco.mj_kinematics(model, data)
        is_own = np.isin(np.arange(model.nbody), robot.bodies[1:])
        tree = Tree(np.where(is_own, model.body_parentid, -1), is_own * length(model.body_pos))
        names = [model.body(body).name or f"body{body}" for body in range(model.nbody)]
        paths = _named_paths(tree, names, ends) if ends else _found_paths(tree, names, data)
        limbs = [_limb(model, data, tree, path) for path in paths]
        limbs = limbs if ends else _left_first(data, limbs)
        tops = np.array([limb.points[0] for limb in limbs])
        if (
            unit(tops[2:].mean(axis=0) - limbs[0].points[2]) @ Z < 0.85
            or tops[2, 2] < tops[0, 2] + 0.05 * robot.size
        ):
            raise ValueError(
                "its shoulders are not above its hips and feet in the model's own pose, so it is no biped."
            )
        left = unit(across(tops[0] - tops[1], Z))
        ahead = np.cross(left, Z)
        pelvis, chest = (tree.fork(paths[first][0], paths[first + 1][0]) for first in (0, 2))
        vectors = {("pelvis", "left"): (pelvis, left), ("pelvis", "up"): (pelvis, Z)}
        vectors |= {("chest", "left"): (chest, left), ("chest", "up"): (chest, Z)}
        self.start, self.found = model.qpos0.copy(), {}
        for name, limb in zip(LIMBS, limbs, strict=True):
            lower, last, axis = *model.jnt_bodyid[[limb.hinge, limb.joints[-1]]], data.xaxis[limb.hinge]
            first, second = unit(across(np.diff(limb.points, axis=0), axis))
            sign = np.sign(
                axis @ left if "leg" in name else limb.usual_bend + 0.1 * np.cross(axis, first) @ (ahead - Z)
            )
            self.start[model.jnt_qposadr[limb.hinge]] += sign * START_BEND - limb.bend
            upper = model.body_parentid[lower]
            vectors |= {
                (name, "upper"): (upper, first),
                (name, "lower"): (lower, second),
                (name, "hinge"): (upper, sign * axis),
            }
            if "leg" in name:
                vectors |= {(name, "foot ahead"): (last, ahead), (name, "foot up"): (last, Z)}
            elif last != lower:
                vectors[name, "hand across"] = last, sign * axis
                vectors |= {(name, "hand"): (last, second)} if limb.end_bends else {}
            self.found[name] = (
                f"{len(limb.joints)} joints to {names[last]}, bends at {model.joint(limb.hinge).name}"
            )
        head = _head(robot, data, tree, paths, tops[2, 2])
        vectors |= {} if head is None else {("head", "ahead"): (head, ahead), ("head", "up"): (head, Z)}
        self.found["head"] = "no joint" if head is None else names[head]
        self.axes = {key: self._fixed(body, vector) for key, (body, vector) in vectors.items()}
        self.hips = self._fixed(pelvis, tops[:2].mean(axis=0) - data.xpos[pelvis])
        self.feet, self.feet_roll = (
            [int(model.jnt_bodyid[limb.joints[-1]]) for limb in limbs[:2]],
            limbs[0].end_bends > 1,
        )
        bones = across(np.diff(limbs[0].points, axis=0), data.xaxis[limbs[0].hinge])
        self.leg, self.ankle_level = float(length(bones).sum()), float(limbs[0].points[2, 2])

    def _fixed(self, body: int, vector: np.ndarray) -> Fixed:
        return Fixed(int(body), vector @ self._data.xmat[body].reshape(3, 3))


def _found_paths(tree: Tree, names: list[str], data: mujoco.MjData) -> list[list[int]]:
    """The legs are the lower pair."""
    legs, arms = sorted(tree.limb_pairs(names, ADVICE), key=lambda pair: data.xpos[pair[0][0], 2])
    return legs + arms


def _named_paths(tree: Tree, names: list[str], ends: Sequence[str]) -> list[list[int]]:
    bodies = [names.index(checks.any_case("body", end, names)) for end in ends]
    if len(bodies) != 4 or len(set(bodies)) != 4:
        raise ValueError(
            "--robot-limbs takes 4 bodies, with commas: the left and right foot, and the left and right hand."
        )
    others = np.array(bodies)[[1, 0, 3, 2]]
    return [
        [body for body in tree.ancestry(end) if body not in tree.ancestry(other)]
        for end, other in zip(bodies, others, strict=True)
    ]


def _limb(model: mujoco.MjModel, data: mujoco.MjData, tree: Tree, path: list[int]) -> _Limb:
    """It ends before any fingers. Its hinge is the joint whose axis is farthest from both ends."""
    joints: list[int] = []
    for body in path:
        joints += np.flatnonzero(model.jnt_bodyid == body).tolist()
        if (
            len(joints) > 3
            and sum(model.body_jntnum[tree.paths[child]].any() for child in tree.children[body]) > 1
        ):
            break
    if len(joints) < 3:
        raise ValueError(f"a limb of it has {len(joints)} joints, and a leg or an arm needs 3.")
    anchors, axes, last = data.xanchor[joints], data.xaxis[joints], model.jnt_bodyid[joints[-1]]
    centres = [data.xipos[last], *data.geom_xpos[model.body_weldid[model.geom_bodyid] == last]]
    tip = max(centres[1:] or centres, key=lambda centre: length(centre - anchors[-1]))
    levers = np.minimum(length(across(anchors[0] - anchors, axes)), length(across(tip - anchors, axes)))
    hinge = 1 + int(levers[1:].argmax())
    tilts = (np.arange(len(joints)) > hinge) & (np.abs(axes @ unit(tip - anchors[hinge])) < 0.8)
    end = _meeting_point(anchors[tilts], axes[tilts]) if tilts.any() else tip
    points = np.array([_meeting_point(anchors[:hinge], axes[:hinge]), anchors[hinge], end])
    first, second = across(np.diff(points, axis=0), axes[hinge])
    bend = np.arctan2(np.cross(first, second) @ axes[hinge], first @ second)
    to_middle = model.jnt_range[joints[hinge]].mean() - model.qpos0[model.jnt_qposadr[joints[hinge]]]
    return _Limb(np.array(joints), joints[hinge], points, tip, bend, bend + to_middle, int(tilts.sum()))


def _meeting_point(anchors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The point nearest to these lines. Where they leave it open, that is near the anchors."""
    projections = 1.001 * np.eye(3) - axes[:, :, None] * axes[:, None]
    return np.linalg.solve(projections.sum(axis=0), np.einsum("nij,nj->i", projections, anchors))


def _left_first(data: mujoco.MjData, limbs: list[_Limb]) -> list[_Limb]:
    """Toes point ahead, and shins fold back. Where neither shows, the robot faces along x."""
    hip, knee, ankle = limbs[0].points
    toes = 20 * (limbs[0].tip - ankle) / length(hip - ankle)
    folding = np.cross(data.xaxis[limbs[0].hinge], unit(knee - hip)) * limbs[0].usual_bend
    left = np.cross(Z, toes - folding + 0.5 * X)
    left = (hip - limbs[1].points[0]) * np.sign(left @ (hip - limbs[1].points[0]))
    return [
        limb
        for pair in (limbs[:2], limbs[2:])
        for limb in sorted(pair, key=lambda one: -one.points[0] @ left)
    ]


def _head(
    robot: Robot, data: mujoco.MjData, tree: Tree, paths: list[list[int]], shoulders: float
) -> int | None:
    """The last body with a joint that is above the shoulders, and neither moves a limb nor is on one."""
    tops = {path[0] for path in paths}
    trunk = {body for top in tops for body in tree.ancestry(top)}
    bodies = [
        body
        for body in robot.model.jnt_bodyid[robot.joint_ids]
        if body not in trunk and data.xpos[body, 2] > shoulders
    ]
    return max((int(body) for body in bodies if tops.isdisjoint(tree.ancestry(body))), default=None)
