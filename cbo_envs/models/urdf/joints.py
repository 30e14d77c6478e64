"""A URDF's joints: their limits, the rest pose, mimics and actuators."""

import dataclasses
from collections.abc import Mapping
from xml.etree.ElementTree import Element

import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.models.urdf.document import number

# A default servo gives its full effort at this error: in radians, or for a slider as a share of its range.
FULL_EFFORT_ERROR = 0.1
FREQUENCY = 50.0  # rad/s, of a default servo whose joint has no effort limit
FASTEST = 0.5  # radians a physics step: the highest frequency of any default servo
LEAST_LAG = 0.01  # seconds, kv / kp. It damps a leg, which carries far more than its own inertia.


@dataclasses.dataclass(frozen=True)
class Joint:
    name: str
    kind: str
    low: float
    high: float
    effort: float
    leader: str | None  # the joint that it mimics, as `multiplier * leader + offset`
    multiplier: float
    offset: float

    @property
    def is_limited(self) -> bool:
        """On either side."""
        return bool(np.isfinite([self.low, self.high]).any())


def take_joints(robot: Element) -> dict[str, Joint]:
    """The joints that an actuator can drive, by name. Their limits and mimics are removed from `robot`."""
    joints = {}
    for element in robot.findall("joint"):
        name, kind = element.get("name", ""), element.get("type", "")
        limit, mimic = element.find("limit"), element.find("mimic")
        element[:] = [child for child in element if child.tag not in ("limit", "mimic")]
        if kind not in ("revolute", "continuous", "prismatic", "spherical"):
            continue
        # Exporters write an empty range and an effort of 0 or -1 where they were given none.
        low, high = number(limit, "lower", 0), number(limit, "upper", 0)
        if kind in ("continuous", "spherical") or low >= high:
            low, high = -np.inf, np.inf
        effort = max(number(limit, "effort", 0), 0) or np.inf
        leader = None if mimic is None else mimic.get("joint", "")
        coupling = number(mimic, "multiplier", 1), number(mimic, "offset", 0)
        joints[name] = Joint(name, kind, low, high, effort, leader, *coupling)
    return joints


def rest_pose(joints: dict[str, Joint], pose: Mapping[str, float]) -> dict[str, float]:
    """Each hinge's and slider's position: as in `pose`, or else the nearest to 0 within its limits."""
    scalar = {name: joint for name, joint in joints.items() if joint.kind != "spherical"}
    for name, value in pose.items():
        joint = scalar[checks.choice("joint", name, scalar)]
        if joint.leader is not None:
            raise ValueError(f"pose: {name!r} mimics {joint.leader!r}. Set that joint.")
        if not joint.low <= checks.finite(f"pose[{name!r}]", value) <= joint.high:
            raise ValueError(
                f"pose: {name!r} is {value:g}, outside its range of {joint.low:g} to {joint.high:g}."
            )

    def position(joint: Joint, followers: tuple[str, ...] = ()) -> float:
        if joint.leader is None:
            return float(pose.get(joint.name, np.clip(0, joint.low, joint.high)))
        if joint.name in followers:
            raise ValueError(f"joints mimic each other in a circle: {', '.join(followers)}.")
        leader = scalar[checks.choice(f"joint for {joint.name!r} to mimic,", joint.leader, scalar)]
        return joint.multiplier * position(leader, (*followers, joint.name)) + joint.offset

    return {name: position(joint) for name, joint in scalar.items()}


def set_up(spec: mujoco.MjSpec, joints: dict[str, Joint], rest: dict[str, float], armature: float) -> None:
    for name, joint in joints.items():
        element = spec.joint(name)
        element.armature = armature
        if joint.kind == "spherical":
            continue
        _move_reference(element, rest[name])
        # A mimic gets its range from its leader. Its own often contradicts that.
        if joint.is_limited and joint.leader is None:
            element.limited, element.range = mujoco.mjtLimited.mjLIMITED_TRUE, [joint.low, joint.high]
        if np.isfinite(joint.effort):
            element.actfrclimited = mujoco.mjtLimited.mjLIMITED_TRUE
            element.actfrcrange = [-joint.effort, joint.effort]
        if joint.leader is not None:
            # MuJoCo couples the changes from the rest pose, so the offset is in there already.
            coupling = spec.add_equality(
                name=name, type=mujoco.mjtEq.mjEQ_JOINT, name1=name, name2=joint.leader
            )
            coupling.data[:5] = [0, joint.multiplier, 0, 0, 0]
            coupling.solref[0], coupling.solimp[:2] = 2.5 * spec.option.timestep, [0.99, 0.999]


def _move_reference(joint: mujoco.MjsJoint, position: float) -> None:
    """Make `position` the joint's `qpos0`. Every joint value still means the same pose."""
    body, axis = joint.parent, joint.axis / np.linalg.norm(joint.axis)
    joint.ref = position
    if joint.type == mujoco.mjtJoint.mjJNT_HINGE:
        mujoco.mju_quatIntegrate(body.quat, axis, position)
    else:
        shift = np.zeros(3)
        mujoco.mju_rotVecQuat(shift, position * axis, body.quat)
        body.pos = body.pos + shift


def add_motors(spec: mujoco.MjSpec, joints: list[Joint]) -> None:
    for joint in joints:
        for actuator in _add_actuators(spec, joint):
            if np.isfinite(joint.effort):
                _limit_control(actuator, -joint.effort, joint.effort)


def add_servos(
    spec: mujoco.MjSpec,
    model: mujoco.MjModel,
    joints: list[Joint],
    kp: float | None,
    kv: float | None,
    *,
    steady: bool,
) -> None:
    """`model` is `spec` compiled, for its inertias. `steady` adds the armature that the gains need."""
    for joint in joints:
        dofs, timestep = model.joint(joint.name), model.opt.timestep
        inertia = dofs.M0.max()
        stiffness = kp or min(_default_stiffness(joint, inertia), inertia * (FASTEST / timestep) ** 2)
        damping = max(2 * np.sqrt(stiffness * inertia), LEAST_LAG * stiffness) if kv is None else kv
        if steady:
            # At its effort limit a servo is integrated explicitly, and would shake a joint with less inertia.
            needed = max(damping * timestep, stiffness * timestep**2)
            spec.joint(joint.name).armature = max(0, needed - 1 / dofs.invweight0.max())
        for actuator in _add_actuators(spec, joint):
            actuator.set_to_position(kp=stiffness, kv=damping)
            if joint.is_limited:
                _limit_control(actuator, joint.low, joint.high)


def _default_stiffness(joint: Joint, inertia: float) -> float:
    if np.isinf(joint.effort):
        return inertia * FREQUENCY**2
    scale = min(joint.high - joint.low, 1) if joint.kind == "prismatic" else 1
    return joint.effort / (FULL_EFFORT_ERROR * scale)


def _add_actuators(spec: mujoco.MjSpec, joint: Joint) -> list[mujoco.MjsActuator]:
    """One, named as the joint, or one for each axis of a ball."""
    names = [f"{joint.name}_{axis}" for axis in "xyz"] if joint.kind == "spherical" else [joint.name]
    actuators = [
        spec.add_actuator(name=name, target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT, gear=gear)
        for name, gear in zip(names, np.eye(6), strict=False)
    ]
    if joint.kind == "spherical" and np.isfinite(joint.effort):  # a ball has no `actuatorfrcrange`
        for actuator in actuators:
            actuator.forcelimited = mujoco.mjtLimited.mjLIMITED_TRUE
            actuator.forcerange = [-joint.effort, joint.effort]
    return actuators


def _limit_control(actuator: mujoco.MjsActuator, low: float, high: float) -> None:
    actuator.ctrllimited, actuator.ctrlrange = mujoco.mjtLimited.mjLIMITED_TRUE, [low, high]
