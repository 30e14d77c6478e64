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


class _Limb:
    """A leg or an arm up to any fingers, in the world.

    Attributes:
        hinge: its knee or elbow, which is the joint whose `axis` is farthest from both ends.
        top, end, tip: the hip or shoulder, the ankle or wrist, and the middle of the foot or hand.
        bones: the upper and the lower, in the hinge's plane. `bodies` are theirs, and the last.
        bend, usual_bend: about the axis, now and in the middle of the hinge's range.
        tilts: how many joints tilt the foot or hand.
    """

    def __init__(self, model: mujoco.MjModel, data: mujoco.MjData, tree: Tree, path: list[int]) -> None:
        joints: list[int] = []
        for body in path:
            joints += np.flatnonzero(model.jnt_bodyid == body).tolist()
            fingers = sum(model.body_jntnum[tree.paths[child]].any() for child in tree.children[body])
            if len(joints) > 3 and fingers > 1:
                break
        if len(joints) < 3:
            raise ValueError(f"a limb of it has {len(joints)} joints, and a leg or an arm needs 3.")
        anchors, axes, last = data.xanchor[joints], data.xaxis[joints], model.jnt_bodyid[joints[-1]]
        centres = list(data.geom_xpos[model.body_weldid[model.geom_bodyid] == last]) or [data.xipos[last]]
        self.tip = max(centres, key=lambda centre: length(centre - anchors[-1]))
        levers = [length(across(point - anchors, axes)) for point in (anchors[0], self.tip)]
        middle = 1 + int(np.minimum(*levers)[1:].argmax())
        self.hinge, self.axis = joints[middle], axes[middle]
        lower = model.jnt_bodyid[self.hinge]
        self.bodies = [int(model.body_parentid[lower]), int(lower), int(last)]

        tilts = (np.arange(len(joints)) > middle) & (np.abs(axes @ unit(self.tip - anchors[middle])) < 0.8)
        self.top, self.tilts = _meeting_point(anchors[:middle], axes[:middle]), int(tilts.sum())
        self.end = _meeting_point(anchors[tilts], axes[tilts]) if self.tilts else self.tip
        self.bones = across(np.diff([self.top, anchors[middle], self.end], axis=0), self.axis)
        self.bend = np.arctan2(np.cross(*self.bones) @ self.axis, self.bones[0] @ self.bones[1])
        self.usual_bend = self.bend + model.jnt_range[self.hinge].mean() - model.joint(self.hinge).qpos0[0]


class Humanoid:
    """
    Args:
        ends: the names of the last body of each of LIMBS.

    Attributes:
        axes: by the keys of a `Person`'s directions, those that the robot has the joints for.
        hips: the point between them.
        feet: their bodies. `feet_roll` says whether the ankles tilt both ways.
        leg, ankle_level: its length from hip to ankle, and the ankle's height in the model's own pose.
        start: a `qpos` from which to solve the first frame.
        found: for people to check.
    """

    def __init__(self, robot: Robot, ends: Sequence[str] | None = None) -> None:
        self.robot, model = robot, robot.model
        self._data = data = robot.at(model.qpos0)
        is_own = np.isin(np.arange(model.nbody), robot.bodies[1:])
        tree = Tree(np.where(is_own, model.body_parentid, -1), is_own * length(model.body_pos))
        names = [model.body(body).name or f"body{body}" for body in range(model.nbody)]
        paths = _found_paths(tree, names, data) if ends is None else _named_paths(tree, names, ends)
        limbs = [_Limb(model, data, tree, path) for path in paths]
        limbs = _left_first(limbs) if ends is None else limbs
        hips, shoulders = np.mean([[limb.top for limb in pair] for pair in (limbs[:2], limbs[2:])], axis=1)
        if not unit(shoulders - hips) @ Z > 0.7:
            raise ValueError(
                "in the model's own pose its shoulders are not above its hips, as a biped's are."
            )

        left = unit(across(limbs[0].top - limbs[1].top, Z))
        pelvis, chest = tree.fork(paths[0][0], paths[1][0]), tree.fork(paths[2][0], paths[3][0])
        self.axes: dict[tuple[str, str], Fixed] = {}
        self._add("pelvis", pelvis, left=left, up=Z)
        self._add("chest", chest, left=left, up=Z)
        self.start, self.found = model.qpos0.copy(), {}
        for name, limb in zip(LIMBS, limbs, strict=True):
            self._add_limb(name, limb, left)
            self.found[name] = f"bends at {model.joint(limb.hinge).name}, and ends in {names[limb.bodies[2]]}"
        if (head := _head(robot, data, tree, paths, shoulders[2])) is not None:
            self._add("head", head, ahead=np.cross(left, Z), up=Z)
        self.found["head"] = "has no joint" if head is None else names[head]
        self.hips = self._fixed(pelvis, hips - data.xpos[pelvis])
        self.feet, self.feet_roll = [limb.bodies[2] for limb in limbs[:2]], limbs[0].tilts > 1
        self.leg, self.ankle_level = float(length(limbs[0].bones).sum()), float(limbs[0].end[2])

    def _add_limb(self, name: str, limb: _Limb, left: np.ndarray) -> None:
        """A knee bends about the body's left. An elbow bends into its range, or else ahead or down."""
        upper, lower, last = limb.bodies
        first, second = unit(limb.bones)
        ahead = np.cross(left, Z)
        elbow_side = limb.usual_bend + 0.1 * np.cross(limb.axis, first) @ (ahead - Z)
        sign = np.copysign(1, limb.axis @ left if "leg" in name else elbow_side)
        self.start[self.robot.model.jnt_qposadr[limb.hinge]] += sign * START_BEND - limb.bend
        self._add(name, upper, upper=first, hinge=sign * limb.axis)
        self._add(name, lower, lower=second)
        if "leg" in name and limb.tilts:
            self._add(name, last, foot_ahead=ahead, foot_up=Z)
        elif "arm" in name and last != lower:
            self._add(name, last, hand_across=sign * limb.axis)
            if limb.tilts:
                self._add(name, last, hand=second)

    def _add(self, part: str, body: int, **axes: np.ndarray) -> None:
        self.axes |= {(part, axis): self._fixed(body, vector) for axis, vector in axes.items()}

    def _fixed(self, body: int, vector: np.ndarray) -> Fixed:
        return Fixed(body, vector @ self._data.xmat[body].reshape(3, 3))


def _found_paths(tree: Tree, names: list[str], data: mujoco.MjData) -> list[list[int]]:
    """The legs are the lower pair."""
    legs, arms = sorted(tree.limb_pairs(names, 1, ADVICE), key=lambda pair: data.xpos[pair[0][0], 2])
    return legs + arms


def _named_paths(tree: Tree, names: list[str], ends: Sequence[str]) -> list[list[int]]:
    lines = [tree.ancestry(names.index(checks.any_case("body", end, names))) for end in ends]
    if len(lines) != 4:
        raise ValueError("--robot-limbs takes 4 bodies, with commas: the left and right foot, and the hands.")
    return [sorted(set(lines[own]) - set(lines[other])) for own, other in enumerate((1, 0, 3, 2))]


def _meeting_point(anchors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The point nearest to these lines. Where they leave it open, that is near the anchors."""
    projections = 1.001 * np.eye(3) - axes[:, :, None] * axes[:, None]
    return np.linalg.solve(projections.sum(axis=0), np.einsum("nij,nj->i", projections, anchors))


def _left_first(limbs: list[_Limb]) -> list[_Limb]:
    """Toes point ahead, and shins fold back. Where neither shows, the robot faces along x."""
    leg, sideways = limbs[0], limbs[0].top - limbs[1].top
    toes = 20 * (leg.tip - leg.end) / length(leg.bones).sum()
    folding = np.cross(leg.axis, unit(leg.bones[0])) * leg.usual_bend
    left = np.copysign(1, np.cross(Z, toes - folding + 0.5 * X) @ sideways) * sideways
    return [limb for pair in (limbs[:2], limbs[2:]) for limb in sorted(pair, key=lambda one: -one.top @ left)]


def _head(robot: Robot, data: mujoco.MjData, tree: Tree, paths: list[list[int]], above: float) -> int | None:
    """The last body with a joint that is `above` that height, and neither moves a limb nor is on one."""
    tops = {path[0] for path in paths}
    trunk = {body for top in tops for body in tree.ancestry(top)}
    bodies = set(robot.model.jnt_bodyid[robot.joint_ids].tolist()) - trunk
    high = [body for body in bodies if data.xpos[body, 2] > above and tops.isdisjoint(tree.ancestry(body))]
    return max(high, default=None)
