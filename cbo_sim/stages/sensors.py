"""mj_sensorPos, mj_sensorVel and mj_sensorAcc, for the probes that a recorder lists and no others."""

from cbo_sim.lanes.language import LANES, as_reals, clip, inline, stage, zeros_like
from cbo_sim.lanes.records import Mat3, Real, Vec3
from cbo_sim.memory import probes as kinds
from cbo_sim.memory.probes import Probe, Recorder
from cbo_sim.memory.tree import Cell, Link
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import (
    add_product,
    conjugate,
    cross,
    point_acceleration,
    point_motion,
    quat_product,
)
from cbo_sim.stages.kinematics import orientations
from cbo_sim.stages.subtree_sensors import contact_force, subtree_reading, touch


@stage
def record(w: World, recorder: Recorder) -> None:
    """Write one sample."""
    if recorder.needs_quats:
        orientations(w)
    if recorder.needs == kinds.NEEDS_FORCES:
        _accelerations(w)
    stride = recorder.capacity
    for index in range(recorder.count):
        probe = recorder.probes[index]
        out = recorder.buffer[probe.row * stride + recorder.filled]
        if probe.kind == kinds.STATE:
            out.value = _limited(probe, w.state[probe.index].value * probe.scale)
        elif probe.kind == kinds.TIME:
            for lane in range(LANES):
                as_reals(out)[lane] = w.times[lane]
            out.value = _limited(probe, out.value)
        elif probe.kind < kinds.POSITION:
            out.value = _limited(probe, _number(w, probe) * probe.scale)
        elif probe.kind == kinds.QUATERNION:
            _write_quaternion(w, probe, out, stride)
        else:
            vector = _limited(probe, _vector(w, probe))
            out.value, out[stride].value, out[2 * stride].value = vector[0], vector[1], vector[2]
    recorder.filled += 1


@inline
def _limited(probe: Probe, value: Real) -> Real:
    return clip(value, -probe.cutoff, probe.cutoff)


@stage
def _accelerations(w: World) -> None:
    """The solver keeps only some links' `acc`."""
    for index in range(w.first_dof, w.nlink):
        link = w.links[index]
        link.acc = w.links[link.parent].acc + link.axis * link.qacc


@inline
def _number(w: World, probe: Probe) -> Real:
    if probe.kind == kinds.TENDON_LENGTH:
        return w.tendons[probe.index].length
    if probe.kind == kinds.TENDON_VELOCITY:
        return w.tendons[probe.index].velocity
    if probe.kind == kinds.ACTUATOR_FORCE:
        return w.actuators[probe.index].force
    if probe.kind == kinds.JOINT_DRIVE:
        return w.links[probe.index].drive
    return touch(w, probe)


@inline
def _write_quaternion(w: World, probe: Probe, out: Cell, stride: int) -> None:
    quat = quat_product(w.links[probe.link].quat, probe.quat)
    if probe.reference >= 0:
        reference = quat_product(w.links[probe.reference].quat, probe.reference_quat)
        quat = quat_product(conjugate(reference), quat)
    out.value, out[stride].value = quat[0], quat[1]
    out[2 * stride].value, out[3 * stride].value = quat[2], quat[3]


@inline
def _into_frame(vector: Vec3, link: Link, local_rot: Mat3) -> Vec3:
    return vector @ link.rot @ local_rot


@inline
def _arm(w: World, link: Link, body: int, pos: Vec3) -> Vec3:
    """From the tree's origin to a frame. A body's centre of mass may differ between lanes."""
    return add_product(link.pos, link.rot, w.bodies[body].com if body >= 0 else pos)


@stage
def _vector(w: World, probe: Probe) -> Vec3:
    link, kind = w.links[probe.link], probe.kind
    arm = _arm(w, link, probe.body, probe.pos)
    pos = arm + w.trees[link.tree].origin
    vector = zeros_like(pos)
    if kind == kinds.POSITION:
        vector = pos
    elif kind == kinds.AXIS:
        vector = link.rot @ (probe.rot @ probe.direction)
    elif kind == kinds.LOCAL_DIRECTION:
        vector = probe.direction
    elif kind == kinds.LINEAR_VELOCITY:
        vector = point_motion(link.vel, arm)
    elif kind == kinds.ANGULAR_VELOCITY:
        vector = link.vel[:3]
    elif kind == kinds.LINEAR_ACCELERATION:
        vector = point_acceleration(link.vel, link.acc + link.bias_acc, arm)
    elif kind == kinds.ANGULAR_ACCELERATION:
        vector = link.acc[:3] + link.bias_acc[:3]
    elif kind == kinds.CONTACT_FORCE:
        vector = contact_force(w, probe, pos)
    else:
        vector = subtree_reading(w, probe, pos)
    if probe.is_local:
        return _into_frame(vector, link, probe.rot)
    if probe.reference < 0:
        return vector

    reference = w.links[probe.reference]
    reference_arm = _arm(w, reference, probe.reference_body, probe.reference_pos)
    offset = pos - (reference_arm + w.trees[reference.tree].origin)
    if kind == kinds.POSITION:
        vector = offset
    elif kind == kinds.LINEAR_VELOCITY:
        vector -= point_motion(reference.vel, reference_arm) + cross(reference.vel[:3], offset)
    elif kind == kinds.ANGULAR_VELOCITY:
        vector -= reference.vel[:3]
    return _into_frame(vector, reference, probe.reference_rot)
