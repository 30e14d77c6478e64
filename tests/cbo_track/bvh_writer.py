"""A person's motions, and BVH files of them on skeletons of many kinds. It shares no code with the reader."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

X, Y, Z = np.eye(3)
SIDES = {"left": 1, "right": -1}
THIGH, SHIN, ANKLE = 0.43, 0.42, 0.07
LIMB_JOINTS = [
    f"{side}_{joint}"
    for limb in ("hip knee ankle", "shoulder elbow wrist")
    for side in SIDES
    for joint in limb.split()
]

# Each joint's parent and offset in metres, standing with the arms down: x ahead, y left and z up.
BONES = {
    "pelvis": (None, (0, 0, 0)),
    "spine": ("pelvis", (0, 0, 0.12)),
    "chest": ("spine", (0, 0, 0.2)),
    "neck": ("chest", (0, 0, 0.2)),
    "head": ("neck", (0.01, 0, 0.09)),
    "crown": ("head", (0, 0, 0.16)),
}
for _side, _y in SIDES.items():
    BONES |= {
        f"{_side}_hip": ("pelvis", (0, 0.09 * _y, 0)),
        f"{_side}_knee": (f"{_side}_hip", (0, 0, -THIGH)),
        f"{_side}_ankle": (f"{_side}_knee", (0, 0, -SHIN)),
        f"{_side}_toe": (f"{_side}_ankle", (0.14, 0, -0.06)),
        f"{_side}_collar": ("chest", (0, 0.03 * _y, 0.15)),
        f"{_side}_shoulder": (f"{_side}_collar", (0, 0.15 * _y, 0)),
        f"{_side}_elbow": (f"{_side}_shoulder", (0, 0, -0.29)),
        f"{_side}_wrist": (f"{_side}_elbow", (0, 0, -0.26)),
        f"{_side}_knuckle": (f"{_side}_wrist", (0, 0, -0.09)),
    }


@dataclasses.dataclass
class Motion:
    """The pelvis's path, and rotations in the world. A joint with none turns as its parent does."""

    path: np.ndarray
    turns: dict[str, Rotation]
    fps: float = 30

    def turn(self, joint):
        return self.turns[joint] if joint in self.turns else self.turn(BONES[joint][0])

    def place(self, joint):
        parent, offset = BONES[joint]
        return self.path if parent is None else self.place(parent) + self.turn(parent).apply(offset)


def about(axis, angles):
    return Rotation.from_rotvec(np.outer(angles, axis))


def stance(time, side):
    """Whether that foot stands in `walk`."""
    return (time + (side == "right") / 2) % 1 < 0.6


def walk(seconds=1.5, fps=30, lift=0.12):
    """A stride a second, with flat feet that stand exactly still. In between they rise by `lift`."""
    time = np.arange(round(seconds * fps) + 1) / fps
    swing = np.cos(2 * np.pi * time)
    path = np.column_stack([0.6 * time, 0 * time, 0.87 + 0 * time])
    turns = {
        "pelvis": about(Z, 0 * time),
        "spine": about(Z, 0.15 * swing),
        "head": about(Z, 0.5 * np.sin(4 * time)),
    }
    for side, y in SIDES.items():
        cycles, phase = np.divmod(time + (side == "right") / 2, 1)
        share = np.clip((phase - 0.6) / 0.4, 0, 1)
        ahead = 0.6 * (cycles + np.sin(np.pi / 2 * share) ** 2 + 0.3 - (side == "right") / 2) - path[:, 0]
        down = path[:, 2] - ANKLE - lift * np.sin(np.pi * share)
        reach, lean = np.hypot(ahead, down), -np.arctan2(ahead, down)
        turns[f"{side}_hip"] = about(
            Y, lean - np.arccos((reach**2 + THIGH**2 - SHIN**2) / (2 * reach * THIGH))
        )
        turns[f"{side}_knee"] = about(
            Y, lean + np.arccos((reach**2 + SHIN**2 - THIGH**2) / (2 * reach * SHIN))
        )
        turns[f"{side}_ankle"] = about(Y, 0 * time)
        turns[f"{side}_shoulder"] = arm = about(Y, 0.4 * y * swing) * about(X, 0.25 * y + 0 * time)
        turns[f"{side}_elbow"] = forearm = arm * about(Y, -0.7 + 0.3 * y * swing)
        turns[f"{side}_wrist"] = forearm * about(Y, 0.4 * np.sin(5 * time))
    return Motion(path, turns, fps)


def fall(seconds=2.0, falling=0.4):
    """Stiffly onto the back, about the heels, within `falling` seconds. The joints end 4 cm above the floor."""
    time = np.arange(round(seconds * 30) + 1) / 30
    tilt = about(Y, -np.pi / 2 * np.sin(np.pi / 2 * np.clip(time / falling, 0, 1)) ** 2)
    turns = {"pelvis": tilt}
    for side, y in SIDES.items():
        turns |= {f"{side}_hip": tilt * about(Y, [-0.1]), f"{side}_knee": tilt * about(Y, [0.1])}
        turns |= {f"{side}_ankle": tilt, f"{side}_shoulder": tilt * about(X, [0.4 * y])}
        turns[f"{side}_elbow"] = turns[f"{side}_shoulder"] * about(Y, [-0.3])
    return Motion(tilt.apply([0.04, 0, ANKLE + (THIGH + SHIN) * np.cos(0.1)]), turns)


@dataclasses.dataclass(frozen=True)
class Style:
    """With a `seed`, the joints get numbers for names, and any order, axes, rest pose and order of rotations."""

    seed: int | None = None
    unit: float = 0.01  # metres
    up: str = "y"
    heading: float = 0.0
    origin: tuple[float, float, float] = (0, 0, 0)
    twists: bool = False  # joints halfway along the limbs' bones
    dummies: bool = (
        False  # a root that stays behind, bones and end sites of no length, and hips that start at the spine
    )
    extras: bool = False  # fingers, eyes and a tail
    toes: bool = True
    positions: bool = False  # channels on every joint

    def name(self, joint):
        return (
            joint if self.seed is None or joint not in BONES else f"Bone {list(BONES).index(joint) * 7 % 31}"
        )


def bones_of(style):
    bones = {joint: bone for joint, bone in BONES.items() if style.toes or "toe" not in joint}
    for joint, (parent, offset) in list(bones.items()):
        if style.twists and joint.endswith(("knee", "ankle", "elbow", "wrist")):
            half = np.divide(offset, 2)
            bones |= {f"{joint}_twist": (parent, half), joint: (f"{joint}_twist", half)}
        if style.dummies and joint.endswith(("hip", "collar", "neck")):
            bones |= {f"{joint}_dummy": (parent, (0, 0, 0)), joint: (f"{joint}_dummy", offset)}
        if style.dummies and joint.endswith(("toe", "knuckle", "crown")):
            bones[f"{joint}_end"] = joint, (0, 0, 0)
    chains = {
        "tail": ("pelvis", -0.1 * X),
        "eye1": ("head", 0.03 * (X + Y)),
        "eye2": ("head", 0.03 * (X - Y)),
    }
    chains |= {
        f"{side}_finger{n}": (f"{side}_wrist", (0.01 * n, 0, -0.025)) for side in SIDES for n in (-1, 1)
    }
    for name, (parent, step) in chains.items() if style.extras else ():
        bones |= {f"{name}_{n}": (f"{name}_{n - 1}" if n else parent, step) for n in range(3)}
    return bones | ({"root": (None, (0, 0, 0)), "pelvis": ("root", (0, 0, 0))} if style.dummies else {})


def write_bvh(path, motion, style=Style(), bones=None):
    rng, bones, count = np.random.default_rng(style.seed), bones or bones_of(style), len(motion.path)
    to_file = {"z": (0, 0, 0), "y": (-90, 0, 0), "x": (0, 90, 0), "-z": (180, 0, 0)}[style.up]
    world = Rotation.from_euler("xyz", to_file, degrees=True) * Rotation.from_rotvec(style.heading * Z)
    lines, columns = ["HIERARCHY"], []

    def write(joint, body_above, frame_above, rest_above):
        """A joint's frame is its part of the body, times a turn of its own that makes the rest pose."""
        children = [child for child, (parent, _) in bones.items() if parent == joint]
        offset = rest_above.inv().apply(bones[joint][1]) / style.unit
        lines.extend([f"{'JOINT' if bones[joint][0] else 'ROOT'} {style.name(joint)}", "{"])
        lines.append("OFFSET {:.8g} {:.8g} {:.8g}".format(*offset))
        if not children and not joint.endswith("ankle"):
            lines[-3] = "End Site"
            return lines.append("}")
        rest, order = Rotation.identity(), "ZXY"
        if style.seed is not None:
            rest, order = Rotation.from_quat(rng.normal(size=4)), "".join(rng.permutation(list("XYZ")))
            children = rng.permutation(children).tolist()
        body = motion.turns.get(joint, body_above)
        rolls = style.twists and joint.endswith(("hip", "shoulder", "ankle_twist", "wrist_twist"))
        roll = about(Z, rolls * 0.3 * np.sin(np.arange(count) / 5))  # the next joint takes it back
        frame, channels = world * body * roll * rest, [f"{axis}rotation" for axis in order]
        if joint == "pelvis":
            offset = frame_above.inv().apply(world.apply(motion.path + style.origin)) / style.unit
        if joint == "pelvis" or style.positions:
            channels = ["Xposition", "Yposition", "Zposition", *channels]
            columns.append(np.broadcast_to(offset, (count, 3)))
        with warnings.catch_warnings(action="ignore"):  # of gimbal lock, where the angles are still right
            columns.append((frame_above.inv() * frame).as_euler(order, degrees=True))
        lines.append(f"CHANNELS {len(channels)} {' '.join(channels)}")
        for child in children:
            write(child, body, frame, rest)
        lines.append("}")

    still = Rotation.identity(count)
    write("root" if "root" in bones else "pelvis", still, still, Rotation.identity())
    lines += ["MOTION", f"Frames: {count}", f"Frame Time: {1 / motion.fps:.4f}"]
    lines += [" ".join(f"{value:.8g}" for value in row) for row in np.hstack(columns)]
    Path(path).write_text("\n".join(lines) + "\n")
    return Path(path)


STYLES = st.builds(
    Style,
    seed=st.integers(0, 1000),
    unit=st.sampled_from([1, 0.01, 0.0254, 0.056, 0.001]),
    up=st.sampled_from(["y", "z", "x", "-z"]),
    heading=st.floats(-3, 3),
    origin=st.sampled_from([(0, 0, 0), (3, -2, 0), (0, 0, -0.87), (5, 5, 2)]),
    **dict.fromkeys(["twists", "dummies", "extras", "toes", "positions"], st.booleans()),
)
