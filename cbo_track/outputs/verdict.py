"""How well a motion follows its clip, and how well it executes."""

import dataclasses

import numpy as np

from cbo_track.clips.clip import SHORTEST, Clip
from cbo_track.method import nearness
from cbo_track.robots import floor
from cbo_track.robots.robot import RATE, Robot

OBJECT_DISTANCE, OBJECT_ANGLE = 0.07, 25.0  # on average: in sizes of the robot, and in degrees
OBJECT_LOST = "the object was not kept"
STILL = 1.0  # rad/s². Roughness is measured against at least this acceleration


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Errors are taken at the clip's frames, as far as the motion goes. Lengths are in metres.

    Attributes:
        why: why the motion is not tracked, or None if it is.
        lost_at: the second at which it is first too far from the clip, or None.
        body_error: the mean distance of all the robot's bodies from the clip's, in the world.
        joint_error: in radians, as a root mean square.
        roughness: the root mean square of the joints' second differences, over the clip's.
        slip_before, slip_after: the mean speed of the lowest point while it touches the floor, in m/s.
        executes: the share of perturbed plants that stay on the clip under the gains. It is 0 if the motion does not.
        execution: the same in words, with the plants' conditions and why they fail.
        object_error, object_angle: the object's mean distance, and its mean angle in degrees.
        floor_shift: by how much the clip was lifted to meet the floor. Errors are from the lifted clip.
    """

    seconds: float
    lost_at: float | None
    base_error_max: float
    body_error: float
    joint_error: float
    roughness: float
    slip_before: float
    slip_after: float
    executes: float
    object_error: float | None
    object_angle: float | None
    floor_shift: float
    why: str | None
    execution: str

    @property
    def success(self) -> bool:
        return self.why is None

    tracked = success

    @property
    def outcome(self) -> str:
        return self.why or "tracked"

    def figures(self) -> dict[str, str]:
        """For people."""
        figures = {
            "Bodies": f"{100 * self.body_error:.1f} cm",
            "Joints": f"{self.joint_error:.3f} rad",
            "Roughness": f"{self.roughness:.2f}",
            "Foot slip": f"{100 * self.slip_before:.1f} → {100 * self.slip_after:.1f} cm/s",
            "Executes": f"{self.executes:.0%}",
        }
        if self.object_error is not None:
            figures["Object"] = f"{100 * self.object_error:.1f} cm, {self.object_angle:.0f}°"
        if self.floor_shift:
            figures["Clip lifted"] = f"{100 * self.floor_shift:.1f} cm"
        return figures

    def notes(self) -> list[str]:
        return [
            "Bodies and joints are errors from the clip. A roughness of 1 is as smooth as the clip. Foot slip is the "
            "clip's, and then the motion's. Executes is the share of perturbed plants that stay on the clip under its "
            "gains.",
            self.execution,
        ]

    def __str__(self) -> str:
        figures = ", ".join(f"{name.lower()} {text}" for name, text in self.figures().items())
        return f"{self.outcome}; {figures}. {self.execution}"


def criteria(clip: Clip) -> str:
    """What `judge` asks for, in words."""
    centimetres = 100 * clip.robot.size
    text = (
        f"Up to the end, the base must stay within {nearness.BASE * centimetres:.0f} cm and {nearness.TURN:g} rad of "
        f"the clip. No limb may be {nearness.BODY * centimetres:.0f} cm off, and no joint {nearness.JOINT:g} rad, for "
        f"{nearness.BRIEF:g} s or at the end."
    )
    return text + clip.has_object * (
        f" The object must stay within {nearness.OBJECT * centimetres:.0f} cm and {nearness.TURN:g} rad, and on "
        f"average within {OBJECT_DISTANCE * centimetres:.0f} cm and {OBJECT_ANGLE:g}°."
    )


def judge(clip: Clip, qpos: np.ndarray, floor_shift: float = 0.0) -> Verdict:
    """`qpos` has a row for each command, and one for the end. No plants are tried."""
    robot, is_sound = clip.robot, np.isfinite(qpos).all(axis=1)
    qpos = qpos if is_sound.all() else qpos[: max(1, is_sound.argmin())]
    reached = (len(qpos) - 1) / RATE
    padded = np.pad(qpos, ((0, max(0, round(SHORTEST * RATE) + 1 - len(qpos))), (0, 0)), "edge")
    times = clip.times[: max(3, np.searchsorted(clip.times, reached + 1e-9))]
    own, wanted = Clip(robot, padded, RATE).at(times), clip.qpos[: len(times)]
    misses = nearness.misses(robot, own, wanted, clip.fps, has_object=clip.has_object)
    losses = [
        (float(times[(miss > 1).argmax()]), f"{name} is too far off")
        for name, miss in misses.items()
        if miss.max() > 1
    ]
    if reached < clip.seconds - 1e-6:
        losses.append((reached, "the simulation blows up"))
    lost_at, cause = min(losses, key=lambda loss: loss[0], default=(None, None))
    why = cause and f"lost at {lost_at:.2f} s: {cause}"
    item_error = item_angle = None
    if clip.has_object:
        item, wanted_item = own[:, robot.item], wanted[:, robot.item]
        item_error = float(np.linalg.norm(item[:, :3] - wanted_item[:, :3], axis=1).mean())
        item_angle = float(np.degrees(nearness.angles(item[:, 3:], wanted_item[:, 3:])).mean())
        if item_error > OBJECT_DISTANCE * robot.size or item_angle > OBJECT_ANGLE:
            why = why or OBJECT_LOST
    distances = np.linalg.norm(robot.places(own) - robot.places(wanted), axis=2)
    return Verdict(
        seconds=clip.seconds,
        lost_at=lost_at,
        base_error_max=float(distances[:, 0].max()),
        body_error=float(distances.mean()),
        joint_error=_rms((own - wanted)[:, robot.joints]),
        roughness=roughness(robot, own, wanted, clip.fps),
        slip_before=floor.footing_of(robot, wanted, clip.fps).slip,
        slip_after=floor.footing_of(robot, own, clip.fps).slip,
        executes=0.0,
        object_error=item_error,
        object_angle=item_angle,
        floor_shift=floor_shift,
        why=why,
        execution="No plants were tried.",
    )


def roughness(robot: Robot, qpos: np.ndarray, wanted: np.ndarray, fps: float) -> float:
    bends = [_rms(np.diff(motion[:, robot.joints], 2, axis=0)) for motion in (qpos, wanted)]
    return bends[0] / max(bends[1], STILL / fps**2)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
