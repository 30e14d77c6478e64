"""A robot is handed over at rest, so a clip gets steps before it and after it.

The base speeds up smoothly to the clip's first velocity, and the feet take turns under it. Their last places are the
clip's own. The way out of the clip is the way into the reversed clip, reversed. Tracking then makes both feasible.
"""

import dataclasses
import math

import mink
import mujoco
import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation

from cbo_track.clips.clip import Clip
from cbo_track.method.target import Target, on_the_floor
from cbo_track.robots import floor
from cbo_track.robots.robot import RATE, Robot

KEYFRAME = "knees_bent"  # the pose in which the G1's runners hand it over. Other robots take their first
STILL_BEFORE, STILL_AFTER = 0.2, 0.5  # seconds, at least
ACCELERATION = 1.5  # m/s², on average
STEP_SECONDS = 1.3  # in units of sqrt(the base's height / g)
STANCE, REACH, CLEARANCE = 1.2, 0.7, 0.1  # of a step's time; of the base's height; of the same
SLOW = 0.4  # m/s
JOINING = 0.1  # seconds, in which what still differs from the clip fades in


def standing_pose(robot: Robot) -> np.ndarray:
    """`qpos` on the floor at the origin, facing x."""
    model = robot.model
    key = max(0, mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_KEY, KEYFRAME))
    qpos = (model.key_qpos[key] if model.nkey else model.qpos0).copy()
    qpos[robot.root[:2]] = 0
    qpos[robot.root[2]] -= floor.clearance(robot, qpos)
    return qpos


def feet_of(robot: Robot) -> np.ndarray:
    """The bodies that it stands on."""
    pose, touching = standing_pose(robot), np.unique(robot.model.geom_bodyid[robot.floor_pairs()[:, 0]])
    return np.array([body for body in touching if floor.clearance(robot, pose, np.array([body])) < 0.01])


def heading(quaternions: np.ndarray) -> np.ndarray:
    """The angle about the vertical."""
    return 2 * np.arctan2(quaternions[..., 3], quaternions[..., 0])


def from_standing_to_standing(clip: Clip) -> tuple[Clip, slice]:
    """At the rate of the commands. Also the frames that are the clip's own."""
    robot, own = clip.robot, Target.of(on_the_floor(clip)[0]).qpos
    before, after = _way_in(robot, own, STILL_BEFORE), _way_in(robot, own[::-1], STILL_AFTER)[::-1]
    whole = dataclasses.replace(clip, qpos=np.vstack([before, own, after]), fps=RATE)
    return whole, slice(len(before), len(before) + len(own))


def _way_in(robot: Robot, clip: np.ndarray, still: float) -> np.ndarray:
    """The frames before the first of `clip`. Time is 0 there."""
    stand, place, turn = standing_pose(robot), robot.root[:2], robot.root[3:]
    step = STEP_SECONDS * math.sqrt(stand[robot.root[2]] / 9.81)
    velocity = (clip[8, place] - clip[0, place]) * RATE / 8
    seconds = step * (2.5 + np.linalg.norm(velocity) / ACCELERATION / step)
    times = np.arange(-round((seconds + 1.2 * step + still) * RATE), 1) / RATE
    facing = Rotation.from_euler("z", heading(clip[0, turn]))
    stand[turn] = (facing * Rotation.from_quat(stand[turn], scalar_first=True)).as_quat(scalar_first=True)
    stand[turn] *= np.sign(stand[turn] @ clip[0, turn])

    upright = np.tile(stand, (len(times), 1))
    speeds = _smooth_step(1 + times / seconds)[:, None] * velocity
    upright[:, place] = clip[0, place] + (np.cumsum(speeds, axis=0) - speeds.sum(axis=0)) / RATE
    qpos = upright + _smooth_step(1 + times / (2.5 * step))[:, None] * (clip[0] - upright[-1])
    qpos[:, turn] /= np.linalg.norm(qpos[:, turn], axis=1, keepdims=True)
    _put_feet(robot, qpos, _footsteps(robot, times, upright, clip, step, seconds), stand)

    gap, speed_gap = clip[0] - qpos[-1], ((clip[1] - clip[0]) - (qpos[-1] - qpos[-2])) * RATE
    qpos += np.exp(-((times[:, None] / JOINING) ** 2)) * (gap + times[:, None] * speed_gap)
    return qpos[:-1]


def _footsteps(
    robot: Robot, times: np.ndarray, upright: np.ndarray, clip: np.ndarray, step: float, seconds: float
) -> np.ndarray:
    """`(frames, feet, 4)`: each foot's place, and its turn about the vertical from the standing pose."""
    feet, height = feet_of(robot), upright[0, robot.root[2]]
    under = _foot_poses(robot, upright, upright[0])  # where the feet would be if they glided along
    first, second = _foot_poses(robot, clip[:2], upright[0])
    velocities = np.gradient(upright[:, robot.root[:2]], axis=0) * RATE
    lowest = floor.clearance(robot, clip[0])
    is_down = np.array([floor.clearance(robot, clip[0], np.array([foot])) < lowest + 0.02 for foot in feet])
    is_down &= (lowest < 0.05) & (np.linalg.norm((second - first)[:, :2], axis=1) * RATE < 2 * SLOW)

    # Left and right take turns, or a quadruped's diagonal pairs. The hindmost that is down bears the robot last.
    sides = robot.places(standing_pose(robot)[None])[0, np.searchsorted(robot.bodies, feet), :2]
    sides -= sides.mean(axis=0)
    groups = (sides[:, 1] > 0) ^ (sides[:, 0] > 0.02)
    ahead = (first - under[-1])[:, :2] @ velocities[-1] / (velocities[-1] @ velocities[-1] + SLOW**2)
    last = np.lexsort([ahead, ~is_down])[0]
    latest = 0.4 if is_down[last] and not is_down.all() else -0.6
    middle = np.clip(ahead[last], -0.8 * step, latest * step)  # of that foot's last stance

    paths = np.zeros_like(under)
    for foot in range(len(feet)):
        is_last = groups[foot] == groups[last]
        middles = np.arange(middle - step * (not is_last), -seconds + 0.3 * step, -2 * step)[::-1]
        knots = [(times[0], under[0, foot])]
        stances = [(middles[0] - 2 * step if len(middles) else -seconds, 0)]
        stances += [(time, min(np.searchsorted(times, time), len(times) - 1)) for time in middles]
        for time, frame in stances:
            half = min(STANCE * step, REACH * height / (np.linalg.norm(velocities[frame]) + 1e-9)) / 2
            knots += [(time - half, under[frame, foot]), (time + half, under[frame, foot])]
        knots = [knots[0], (max(knots[2][0], times[1]), knots[0][1]), *knots[3:]]
        if is_last and is_down[foot]:
            knots[-2:] = [(knots[-2][0], np.r_[first[foot, :2], under[0, foot, 2], first[foot, 3]])]
        knots = [knot for knot in knots if knot[0] < -2 / RATE] + [(0.0, first[foot])]
        moments, places = map(np.array, zip(*knots, strict=True))
        slopes = np.zeros_like(places)
        slopes[-1, :3] = (second - first)[foot, :3] * RATE * ~is_down[foot]
        paths[:, foot] = CubicHermiteSpline(moments, places, slopes)(times)
        for swing in range(1, len(knots) - 1, 2):
            lift = min(CLEARANCE * height, 2 * np.linalg.norm(places[swing + 1] - places[swing]))
            lift *= min(1, (moments[swing + 1] - moments[swing]) / (0.6 * step)) ** 2
            paths[:, foot, 2] += lift * np.sin(np.interp(times, moments[swing : swing + 2], [0, np.pi])) ** 2
    paths[..., 2] = np.maximum(paths[..., 2], under[..., 2])
    return paths


def _foot_poses(robot: Robot, qpos: np.ndarray, stand: np.ndarray) -> np.ndarray:
    feet, points, places, turns = feet_of(robot), _foot_points(robot), [], []
    for data in robot.along([stand, *qpos]):
        turns.append(Rotation.from_quat(data.xquat[feet], scalar_first=True))
        places.append(data.xpos[feet] + turns[-1].apply(points))
    angles = [heading((turn * turns[0].inv()).as_quat(canonical=True, scalar_first=True)) for turn in turns]
    return np.dstack([places, angles])[1:]


def _foot_points(robot: Robot) -> np.ndarray:
    """In the feet's own frames: a biped's ankles. Other robots stand on the tips of their shins."""
    feet, pose = feet_of(robot), standing_pose(robot)
    return np.array([floor.lowest_point(robot, pose, foot) * (len(feet) > 2) for foot in feet])


class _FootTask(mink.Task):
    """The error is from a place for a point of the foot, and then from an orientation, in the world's axes."""

    def __init__(self, foot: int, point: np.ndarray, flat: np.ndarray, turn_cost: float) -> None:
        super().__init__(cost=np.repeat([1.0, turn_cost], 3), lm_damping=1.0)
        self._foot, self._point, self._flat = foot, point, Rotation.from_quat(flat, scalar_first=True)
        self.pose = np.zeros(4)

    def _place(self, data: mujoco.MjData) -> np.ndarray:
        return data.xpos[self._foot] + data.xmat[self._foot].reshape(3, 3) @ self._point

    def compute_error(self, configuration: mink.Configuration) -> np.ndarray:
        turn = Rotation.from_quat(configuration.data.xquat[self._foot], scalar_first=True)
        miss = turn * (Rotation.from_euler("z", self.pose[3]) * self._flat).inv()
        return np.r_[self._place(configuration.data) - self.pose[:3], miss.as_rotvec()]

    def compute_jacobian(self, configuration: mink.Configuration) -> np.ndarray:
        jacobian, data = np.zeros((6, configuration.nv)), configuration.data
        mujoco.mj_jac(configuration.model, data, jacobian[:3], jacobian[3:], self._place(data), self._foot)
        return jacobian


def _put_feet(robot: Robot, qpos: np.ndarray, paths: np.ndarray, stand: np.ndarray) -> None:
    """Changes the legs' joints in `qpos`. Only a biped minds how its feet are turned."""
    model, feet, legs = robot.model, feet_of(robot), robot.joints[robot.leg_joints]
    configuration, posture = mink.Configuration(model, stand), mink.PostureTask(model, 0.02)
    tasks = [
        _FootTask(foot, point, configuration.data.xquat[foot].copy(), 0.2 * (len(feet) == 2))
        for foot, point in zip(feet, _foot_points(robot), strict=True)
    ]
    others = np.setdiff1d(np.arange(model.nv), robot.dofs[robot.leg_joints]).tolist()
    frozen = [mink.DofFreezingTask(model, others)]
    for frame, poses in zip(qpos, paths, strict=True):
        posture.set_target(frame)
        frame[legs] = configuration.q[legs]
        configuration.update(frame)
        for task, pose in zip(tasks, poses, strict=True):
            task.pose = pose
        for _ in range(4):
            change = mink.solve_ik(configuration, [*tasks, posture], 1.0, "daqp", 1e-3, constraints=frozen)
            configuration.integrate_inplace(change, 1.0)
        frame[legs] = configuration.q[legs]


def _smooth_step(share: np.ndarray) -> np.ndarray:
    share = share.clip(0, 1)
    return share**2 * (3 - 2 * share)
