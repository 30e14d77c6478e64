"""How well a motion follows its clip, and whether it executes."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cbo_envs.backends.blocks import on_threads
from cbo_envs.core.mujoco_fields import model_of
from cbo_envs.models import random_models
from cbo_envs.support import mujoco_log
from cbo_track.clips import floor
from cbo_track.clips.clip import SHORTEST, Clip
from cbo_track.method.playing import Run, play
from cbo_track.method.stretches import LOST
from cbo_track.robots.robot import RATE

PLANTS, MASS, FRICTION = 20, 0.1, 0.2
OBJECT_DISTANCE, OBJECT_ANGLE = 0.1, 25.0  # metres and degrees, on average
MOSTLY = 0.8  # of the plants


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Errors are taken at the clip's frames, as far as the motion goes. Lengths are in metres.

    Attributes:
        lost_at: the second at which the base is first 25 cm from the clip's, or None.
        body_error: the mean distance of all the robot's bodies from the clip's, in the world.
        joint_error: in radians, as a root mean square.
        roughness: the root mean square of the joints' second differences, over the clip's.
        slip_before, slip_after: the mean speed of the lowest point while it touches the floor, in m/s.
        executes: the share of perturbed plants that are never lost, under the gains at 50 Hz.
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

    @property
    def tracked(self) -> bool:
        return self.lost_at is None

    @property
    def success(self) -> bool:
        return self.outcome == "tracked"

    @property
    def outcome(self) -> str:
        if self.lost_at is not None:
            return f"lost at {self.lost_at:.2f} s"
        if (self.object_error or 0) > OBJECT_DISTANCE or (self.object_angle or 0) > OBJECT_ANGLE:
            return "the object was not kept"
        return "tracked" if self.executes >= MOSTLY else "tracked, but fragile"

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

    def __str__(self) -> str:
        return f"{self.outcome}; " + ", ".join(
            f"{name.lower()} {text}" for name, text in self.figures().items()
        )


def judge(clip: Clip, qpos: np.ndarray, executes: float, floor_shift: float = 0.0) -> Verdict:
    """`qpos` has a row for each command, and one for the end."""
    robot, reached = clip.robot, (len(qpos) - 1) / RATE
    padded = np.pad(qpos, ((0, max(0, round(SHORTEST * RATE) + 1 - len(qpos))), (0, 0)), "edge")
    times = clip.times[: max(3, np.searchsorted(clip.times, reached + 1e-9))]
    own, wanted = Clip(robot, padded, RATE).at(times), clip.qpos[: len(times)]
    distances = np.linalg.norm(robot.places(own) - robot.places(wanted), axis=2)
    lost = [*times[distances[:, 0] > LOST], *([reached] if reached < clip.seconds - 1e-6 else [])]
    bends = [_rms(np.diff(motion[:, robot.joints], 2, axis=0)) for motion in (own, wanted)]
    item_error = item_angle = None
    if clip.has_object:
        item, wanted_item = own[:, robot.item], wanted[:, robot.item]
        item_error = float(np.linalg.norm(item[:, :3] - wanted_item[:, :3], axis=1).mean())
        cosines = np.abs(np.sum(item[:, 3:] * wanted_item[:, 3:], axis=1)).clip(0, 1)
        item_angle = float(np.degrees(2 * np.arccos(cosines)).mean())
    return Verdict(
        seconds=clip.seconds,
        lost_at=float(lost[0]) if lost else None,
        base_error_max=float(distances[:, 0].max()),
        body_error=float(distances.mean()),
        joint_error=_rms((own - wanted)[:, robot.joints]),
        roughness=bends[0] / max(bends[1], 1e-6),
        slip_before=floor.footing(robot, wanted, clip.fps).slip,
        slip_after=floor.footing(robot, own, clip.fps).slip,
        executes=0.0 if lost else executes,
        object_error=item_error,
        object_angle=item_angle,
        floor_shift=floor_shift,
    )


def share_that_executes(clip: Clip, run: Run, gains: np.ndarray, seed: int) -> float:
    """Of plants whose masses and friction are off."""
    model, rng, base = clip.robot.model, np.random.default_rng([seed, 3]), clip.robot.root[:3]
    draw = random_models.Drawer(model, MASS, FRICTION, 0.0)
    wanted, held = clip.at(np.arange(len(run.qpos)) / RATE)[:, base], []

    def work(changes: Iterator[dict[str, np.ndarray]]) -> None:
        for change in changes:
            played = play(model_of(model, {"model": change}), run.state(0), run.commands, run, gains)
            held.append(np.linalg.norm(played.qpos[:, base] - wanted, axis=1).max() < LOST)

    with mujoco_log.quiet():
        on_threads(work, [draw(rng) for _ in range(PLANTS)])
    return float(np.mean(held))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
