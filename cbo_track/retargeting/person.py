"""A skeleton's motion in terms that no skeleton has of its own: directions of body parts, and planted feet."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.spatial.transform import Rotation

from cbo_track.retargeting.anatomy import Anatomy, find_anatomy
from cbo_track.retargeting.branches import LIMBS
from cbo_track.retargeting.bvh import FPS, Skeleton
from cbo_track.retargeting.vectors import X, Y, Z, across, angle, carried, length, unit

LEG, ANKLE = 0.85, 0.07  # metres from the hip to the ankle, and from that to the sole
HEEL, BALL = -0.04, 0.14  # metres ahead of the ankle
SLOW, LOW = 0.3, 0.06  # m/s and metres, for a planted foot
FLAT = 0.15  # radians of tilt that are taken out of a planted foot
AXES = {"y": Y, "z": Z, "x": X, "-y": -Y, "-z": -Z, "-x": -X}
UNITS = {"metres": 1.0, "decimetres": 0.1, "inches": 0.0254, "centimetres": 0.01, "millimetres": 0.001}

Directions = dict[tuple[str, str], np.ndarray]  # by a part and its axis, such as ("pelvis", "up")


@dataclasses.dataclass(frozen=True)
class Person:
    """With legs of the length LEG, on a floor at z = 0. The arrays have a row for each frame."""

    places: np.ndarray  # of the joints, whose tree is `parents`
    parents: np.ndarray
    anatomy: Anatomy
    directions: Directions
    planted: np.ndarray  # (frames, 2)
    found: dict[str, str]  # for people to check
    other_ups: list[str]  # axes of the file that may be up as well as the one found

    @property
    def hips(self) -> np.ndarray:
        return self.places[:, self.anatomy.limbs[:2, 0]].mean(axis=1)

    def during(self, frames: np.ndarray) -> "Person":
        """Those frames, moved so that the first is at the origin and faces along x."""
        left = self.directions["pelvis", "left"][frames[0]]
        turn = Rotation.from_euler("z", np.arctan2(left[0], left[1])).as_matrix().T
        return dataclasses.replace(
            self,
            places=(self.places[frames] - self.hips[frames[0]] * [1, 1, 0]) @ turn,
            directions={key: vectors[frames] @ turn for key, vectors in self.directions.items()},
            planted=self.planted[frames],
        )


def find_person(skeleton: Skeleton, limbs: Sequence[str] | None = None, up: str | None = None) -> Person:
    anatomy = find_anatomy(skeleton, limbs)
    leg = float(np.median(length(np.diff(skeleton.places[:, anatomy.limbs[:2, :3]], axis=2)).sum(axis=2)))
    places = skeleton.places * (LEG / leg)
    up, *other_ups = [up] if up else _up_axes(places, anatomy)
    upright = Rotation.align_vectors(Z, AXES[up])[0]
    places, turns = places @ upright.as_matrix().T, [upright * turn for turn in skeleton.turns]

    directions = _trunk_directions(places, turns, anatomy)
    soles = []
    for name, joints in zip(LIMBS, anatomy.limbs, strict=True):
        bones = unit(np.diff(places[:, joints], axis=1)).swapaxes(0, 1)
        usual_axis = directions["pelvis", "left"] if "leg" in name else -directions["chest", "left"]
        axis = _hinge_axis(turns[skeleton.parents[joints[1]]], bones, usual_axis)
        directions |= {(name, "upper"): bones[0], (name, "lower"): bones[1], (name, "hinge"): axis}
        end = turns[max(joints[2], skeleton.parents[joints[3]])]  # of the bone that leads to the tip
        if "leg" in name:
            ankle = places[:, joints[2]]
            ahead, normal = _foot_axes(end, ankle, bones, axis)
            directions |= {(name, "foot_ahead"): ahead, (name, "foot_up"): normal}
            soles.append([ankle - ANKLE * normal + part * ahead for part in (HEEL, BALL)])
        else:
            along = carried(end, bones[2] + 0.01 * bones[1])
            directions |= {
                (name, "hand"): along,
                (name, "hand_across"): unit(across(carried(end, axis), along)),
            }

    planted, level = _footing(np.array(soles), places[:, anatomy.pelvis])
    for name, stands in zip(LIMBS[:2], planted.T, strict=True):
        directions |= _flattened(name, directions, stands)
    facing = upright.apply(np.cross(directions["pelvis", "left"][0], Z), inverse=True)
    found = _described(skeleton.names, anatomy, leg, up, facing)
    return Person(places - level * Z, skeleton.parents, anatomy, directions, planted, found, other_ups)


def _up_axes(places: np.ndarray, anatomy: Anatomy) -> list[str]:
    """The likeliest first. Up is where the body points at times. For the usual y and z, resting on zero counts too."""
    hips, shoulders = places[:, anatomy.limbs[:, 0]].reshape(-1, 2, 2, 3).mean(axis=2).swapaxes(0, 1)
    posture = unit(shoulders - places[:, anatomy.limbs[:2, 2]].mean(axis=1))
    scores = {
        name: np.percentile(posture @ axis, 90) + 0.2 * np.mean(posture @ axis) for name, axis in AXES.items()
    }
    for name in ("y", "z"):
        lowest = (places[:, anatomy.limbs.ravel()] @ AXES[name]).min(axis=1)
        rests = (lowest > -0.06) & (lowest < 0.13) & (hips @ AXES[name] > 0.02)
        scores[name] += 0.4 + 1.2 * rests.mean() ** 2
    likely = [name for name in scores if scores[name] > max(scores.values()) - 0.3]
    return sorted(likely, key=lambda name: -scores[name])


def _trunk_directions(places: np.ndarray, turns: list[Rotation], anatomy: Anatomy) -> Directions:
    tops = places[:, anatomy.limbs[:, 0]].swapaxes(0, 1)
    hips, shoulders = unit(tops[0] - tops[1]), unit(tops[2] - tops[3])
    trunk = unit(tops[2:].mean(axis=0) - tops[:2].mean(axis=0))
    uprightness = 0.01 + trunk[:, 2:].clip(0) ** 8
    directions = {
        ("pelvis", "left"): hips,
        ("pelvis", "up"): unit(across(trunk + carried(turns[anatomy.pelvis], uprightness * trunk), hips)),
        ("chest", "left"): unit(across(shoulders, trunk)),
        ("chest", "up"): trunk,
    }
    if anatomy.head is not None:
        directions["head", "ahead"] = carried(turns[anatomy.head], np.cross(shoulders, trunk))
        directions["head", "up"] = carried(turns[anatomy.head], trunk)
    return directions


def _hinge_axis(upper: Rotation, bones: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The axis about which a knee or elbow bends. While it is straight, the upper bone still shows that."""
    bend = np.cross(bones[0], bones[1])
    mean = carried(upper, bend + 0.01 * usual)
    return unit(across(bend * (np.vecdot(bend, mean) > 0)[:, None] + 0.3 * mean, bones[0]))


def _foot_axes(
    foot: Rotation, ankle: np.ndarray, bones: np.ndarray, knee_axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ahead and up. A foot is flat where its ankle is lowest and slowest under the knee, or else square to the shin."""
    _, shin, toe = bones
    unrest = length(np.gradient(ankle, axis=0)) * FPS + 5 * ankle[:, 2]
    stands = shin[:, 2] < -0.7
    if stands.any():
        stands &= unrest <= np.percentile(unrest[stands], 20) + 0.01
    normal = carried(foot, np.outer(stands, Z) if stands.any() else -shin)
    return unit(across(carried(foot, toe + 0.05 * np.cross(shin, knee_axis)), normal)), normal


def _footing(soles: np.ndarray, hips: np.ndarray) -> tuple[np.ndarray, float]:
    """When each foot is planted, and the floor's height. `soles` are `(feet, heel and ball, frames, 3)`."""
    steps = np.pad(length(np.diff(soles, axis=2)), [(0, 0), (0, 0), (1, 1)], "edge")
    speeds, heights = FPS * np.minimum(steps[..., 1:], steps[..., :-1]), soles[..., 2]
    pace = length(np.gradient(hips[:, :2], axis=0)) * FPS
    is_slow = speeds < SLOW + 0.1 * pace
    level = float(np.percentile(heights[is_slow] if is_slow.any() else heights, 10))
    touches = (is_slow & (heights < level + LOW)).any(axis=1)
    return median_filter(touches, (1, 3)).T, level


def _flattened(leg: str, directions: Directions, planted: np.ndarray) -> Directions:
    """A planted foot that is nearly flat becomes flat."""
    normal = directions[leg, "foot_up"]
    share = gaussian_filter1d(1.0 * planted, 1) * np.clip(2 - angle(normal, Z) / FLAT, 0, 1)
    normal = unit(normal + share[:, None] * (Z - normal))
    return {
        (leg, "foot_up"): normal,
        (leg, "foot_ahead"): unit(across(directions[leg, "foot_ahead"], normal)),
    }


def _described(names: list[str], anatomy: Anatomy, leg: float, up: str, facing: np.ndarray) -> dict[str, str]:
    found = {
        name: ", ".join(names[joint] for joint in joints[:3])
        for name, joints in zip(LIMBS, anatomy.limbs, strict=True)
    }
    units = [name for name, metres in UNITS.items() if 0.65 < leg * metres < 1.05]
    return found | {
        "head": "none" if anatomy.head is None else names[anatomy.head],
        "unit": f"{units[0] if units else 'its own'}: a leg is {leg:.3g} long",
        "up": up,
        "faces": max(AXES, key=lambda name: AXES[name] @ facing),
    }
