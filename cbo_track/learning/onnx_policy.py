"""Runs a file in BeyondMimic's ONNX layout as a robot does: from the file alone, with only its own sensors."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import onnxruntime
from scipy.spatial.transform import Rotation

from cbo_common import checks
from cbo_envs.export.servos import servo_actuators
from cbo_envs.models.model_files import ModelSource
from cbo_envs.models.mujoco_names import find
from cbo_plan.feedback.policy import measured
from cbo_track.clips.clip import LONGEST
from cbo_track.robots import floor
from cbo_track.robots.robot import RATE, Robot
from cbo_track.robots.servos import set_gains

OBSERVATIONS = ("command", "motion_anchor_ori_b", "base_ang_vel", "joint_pos", "joint_vel", "actions")
MOTION = ("joint_pos", "joint_vel", "body_pos_w", "body_quat_w", "body_lin_vel_w", "body_ang_vel_w")
MAX_BYTES = 500_000_000
ENDED = 10 * RATE  # frames for which a motion is as at its end, before it counts as over
AT_REST = 0.1  # radians from the default pose, and rad/s, as root mean squares


def load_onnx(path: str | os.PathLike[str], robot: Robot | ModelSource) -> "OnnxPolicy":
    """A policy for `robot`, whoever trained it."""
    path = Path(path).expanduser()
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES / 10**6:g} MB.")
    robot = robot if isinstance(robot, Robot) else Robot(robot)
    try:
        return OnnxPolicy(path.read_bytes(), robot, path.stem)
    except ValueError as error:
        raise ValueError(f"{path} is not a policy for this robot: {error}") from None


class OnnxPolicy:
    """`act` gives the controls of `model` for a state, 50 times a second. `reset` begins the motion again.

    Attributes:
        model: the robot's, with the file's servos.
        qpos: the file's motion, with a row for each command.
        start: at rest in the default pose, if the motion begins so. Otherwise its first frame.
    """

    control_interval, needs_whole_state = 1 / RATE, False

    def __init__(self, content: bytes, robot: Robot, name: str) -> None:
        self.robot, self.name, self.model = robot, name, copy.copy(robot.model)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        try:
            self._session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors have no other base class
            raise ValueError(f"onnxruntime cannot load it. {error!s:.200}") from None
        self._metadata = self._session.get_modelmeta().custom_metadata_map
        self._set_servos()
        self._check_layout()
        self._read_motion()
        self._data = mujoco.MjData(self.model)
        self.reset()

    def reset(self) -> None:
        self.frame, self._action = 0, np.zeros(len(self._joints))
        self._facing: np.ndarray | None = None

    def act(self, state: mujoco.MjData | Mapping[str, Any]) -> np.ndarray:
        data, frame = self._data, min(self.frame, len(self.qpos) - 1)
        data.qpos = measured(state, "qpos", self.model.nq)[0]
        qvel = measured(state, "qvel", self.model.nv)[0]
        mujoco.mj_kinematics(self.model, data)
        turn = data.xmat[self.anchor].reshape(3, 3)
        if self._facing is None:  # the motion begins in whatever direction the robot faces
            yaws = [np.arctan2(one[1, 0], one[0, 0]) for one in (turn, self.anchor_turns[0])]
            self._facing = Rotation.from_euler("z", yaws[0] - yaws[1]).as_matrix()
        seen = [
            self._motion["joint_pos"][frame],
            self._motion["joint_vel"][frame],
            (turn.T @ self._facing @ self.anchor_turns[frame])[:, :2].ravel(),
            qvel[self.robot.root_dofs[3:]],
            data.qpos[self._joints] - self._default,
            qvel[self._dofs],
            self._action,
        ]
        (self._action,) = self._run(["actions"], np.concatenate(seen), self.frame)
        self.frame += 1
        return self._controls(self._default + self._scales * self._action)

    def _run(self, outputs: list[str], seen: np.ndarray, frame: int) -> list[np.ndarray]:
        inputs = {"obs": seen[None].astype(np.float32), "time_step": np.full((1, 1), frame, np.float32)}
        try:
            return [values[0] for values in self._session.run(outputs, inputs)]
        except Exception as error:
            raise ValueError(f"it fails at the time_step {frame}. {error!s:.200}") from None

    def _controls(self, targets: np.ndarray) -> np.ndarray:
        controls = np.zeros(self.model.nu)
        controls[self._actuators] = targets
        return controls

    def _names(self, key: str) -> list[str]:
        if key not in self._metadata:
            raise ValueError(f"its metadata lacks {key}.")
        return [name.strip() for name in self._metadata[key].split(",")]

    def _numbers(self, key: str) -> np.ndarray:
        """One for each joint, or one for all."""
        texts, count = self._names(key), len(self._joints)
        try:
            numbers = np.broadcast_to(np.array(texts, float), count)
        except ValueError:
            raise ValueError(
                f"its {key} is not {count} numbers with commas: {self._metadata[key]!r:.60}"
            ) from None
        return checks.finite_array(f"its {key}", numbers, (count,))

    def _set_servos(self) -> None:
        model = self.model
        servos = {int(model.actuator_trnid[actuator, 0]): actuator for actuator in servo_actuators(model)}
        joints = [find(model, "joint", name) for name in self._names("joint_names")]
        if sorted(joints) != sorted(servos) or len(joints) != model.nu:
            raise ValueError(
                f"its {len(joints)} joint_names are not those of the robot's {model.nu} actuators, each once."
            )
        self._actuators = [servos[joint] for joint in joints]
        self._joints, self._dofs = model.jnt_qposadr[joints], model.jnt_dofadr[joints]
        self._default, self._scales = self._numbers("default_joint_pos"), self._numbers("action_scale")
        gains = self._numbers("joint_stiffness"), self._numbers("joint_damping")
        for actuator, kp, kd in zip(self._actuators, *gains, strict=True):
            set_gains(model, actuator, kp, kd)
        model.actuator_ctrllimited[:] = False

    def _check_layout(self) -> None:
        wanted = {"obs": 5 * len(self._joints) + 9, "time_step": 1}
        inputs = {one.name: one.shape[-1] for one in self._session.get_inputs() if one.shape}
        names = self._names("observation_names") if "observation_names" in self._metadata else OBSERVATIONS
        if inputs != wanted or tuple(names) != OBSERVATIONS:
            raise ValueError(
                f"its inputs are {inputs} with {', '.join(names):.200}, and must be {wanted} with "
                f"{', '.join(OBSERVATIONS)}. A robot knows neither its place nor its velocity."
            )
        count, bodies = len(self._joints), len(self._names("body_names"))
        shapes = {"actions": [count], "joint_pos": [count], "joint_vel": [count]}
        shapes |= {"body_pos_w": [bodies, 3], "body_quat_w": [bodies, 4]}
        outputs = {one.name: one.shape[1:] for one in self._session.get_outputs()}
        for name, shape in shapes.items():
            if outputs.get(name) != shape:
                raise ValueError(f"it lacks an output {name} of shape {(1, *shape)}.")

    def _read_motion(self) -> None:
        names, blank = list(MOTION[:4]), np.zeros(5 * len(self._joints) + 9)
        most = round(2 * LONGEST * RATE)
        end, length = self._run(names, blank, most), 2
        frames: list[list[np.ndarray]] = []
        while len(frames) < min(length + ENDED, most):
            frames.append(self._run(names, blank, len(frames)))
            if not all(map(np.array_equal, frames[-1], end)):
                length = len(frames) + 1
        self._motion = motion = {
            name: checks.finite_array(f"its {name}", np.array(values), (-1, *values[0].shape))
            for name, values in zip(names, zip(*frames[:length], strict=True), strict=True)
        }
        robot, bodies, (anchor,) = self.robot, self._names("body_names"), self._names("anchor_body_name")[:1]
        base = self.model.body(robot.bodies[0]).name
        if base not in bodies or anchor not in bodies:
            raise ValueError(f"its body_names must hold the base, {base}, and the anchor, {anchor:.60}.")
        places, turns = motion["body_pos_w"], motion["body_quat_w"]
        self.anchor = find(self.model, "body", anchor)
        self.anchor_heights = places[:, bodies.index(anchor), 2]
        self.anchor_turns = Rotation.from_quat(turns[:, bodies.index(anchor)], scalar_first=True).as_matrix()
        self.qpos = np.tile(self.model.qpos0, (len(places), 1))
        self.qpos[:, robot.root] = np.hstack([places[:, bodies.index(base)], turns[:, bodies.index(base)]])
        self.qpos[:, self._joints] = motion["joint_pos"]

        first = np.r_[motion["joint_pos"][0] - self._default, motion["joint_vel"][0]]
        self.starts_at_rest = bool(np.sqrt(np.mean(first**2)) < AT_REST)
        self.ends_at_rest = bool(np.sqrt(np.mean(motion["joint_vel"][-1] ** 2)) < AT_REST)
        qpos, qvel = self.qpos[0].copy(), np.zeros(self.model.nv)
        if self.starts_at_rest:
            qpos[self._joints] = self._default
        else:
            mujoco.mj_differentiatePos(self.model, qvel, 1 / RATE, self.qpos[0], self.qpos[1])
        if (height := floor.clearance(robot, qpos)) < 0 or self.starts_at_rest:
            qpos[robot.root[2]] -= height
        self.start = {"qpos": qpos, "qvel": qvel, "ctrl": self._controls(qpos[self._joints])}
