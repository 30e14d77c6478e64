"""Readings: sensors, and the fields of MjData that costs use."""

from cbo_sim.lanes.records import (
    Mat3,
    Quat,
    Real,
    Record,
    Table,
    Vec3,
    bound_of,
    index_of,
    shared,
)
from cbo_sim.memory.tree import Cell

# Numbers
STATE, TIME, TENDON_LENGTH, TENDON_VELOCITY, ACTUATOR_FORCE, JOINT_DRIVE, TOUCH = range(7)
# Of a frame
(
    POSITION,
    AXIS,  # `direction` of the frame, in the world
    LOCAL_DIRECTION,  # `direction` of the world, in the frame
    LINEAR_VELOCITY,
    ANGULAR_VELOCITY,
    LINEAR_ACCELERATION,
    ANGULAR_ACCELERATION,
) = range(10, 17)
# Of a subtree
SUBTREE_COM, SUBTREE_VELOCITY, SUBTREE_MOMENTUM, FORCE, TORQUE, CONTACT_FORCE = range(20, 26)
QUATERNION = 30

# How far the pipeline must have run
NEEDS_STATE, NEEDS_KINEMATICS, NEEDS_FORCES = range(3)


class Probe(Record):
    kind: int
    row: int  # the first that it writes
    index: int  # of the state's cell, or the tendon, actuator or link
    scale: Real = shared()
    cutoff: Real = shared()
    # The frame that is read, and the one that it is relative to
    link: int = index_of("links")
    body: int = index_of("bodies", optional=True)  # if the frame is at its centre of mass, in place of `pos`
    pos: Vec3 = shared(3)
    rot: Mat3 = shared(3, 3)
    quat: Quat = shared(4)
    reference: int = index_of("links", optional=True)
    reference_body: int = index_of("bodies", optional=True)
    reference_pos: Vec3 = shared(3)
    reference_rot: Mat3 = shared(3, 3)
    reference_quat: Quat = shared(4)
    is_local: int  # the result is in the frame's own axes
    direction: Vec3 = shared(3)
    # The bodies that are summed over, and their geoms by the model's ids
    first_body: int = bound_of("bodies")
    end_body: int = bound_of("bodies")
    first_geom: int
    end_geom: int
    # For a contact force, the geoms that it comes from
    first_other: int
    end_other: int
    # A touch sensor's zone
    zone_type: int
    zone_size: Vec3 = shared(3)


class Recorder(Record):
    """Writes each probe's rows of `buffer`, a sample at a time. A sample is one cell wide."""

    probes: Table[Probe]
    count: int
    needs: int
    needs_quats: int
    buffer: Table[Cell]
    capacity: int  # samples
    filled: int
