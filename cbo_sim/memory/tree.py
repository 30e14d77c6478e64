"""The kinematic trees, and what pulls on their joints.

A *link* is one degree of freedom, with the bodies that it is the last to move. Link 0 is the world, and the mocap
bodies follow it; these are *fixed*. A link's frame has z along its joint's axis. Spatial vectors are in world
axes, about an origin that travels with their tree, which keeps float32 accurate far from the world's origin.
"""

from cbo_sim.lanes.records import (
    Lanes,
    Mat3,
    Quat,
    Real,
    Record,
    Spatial,
    Symmetric,
    Vec3,
    bound_of,
    index_of,
    per_lane,
    per_model,
    shared,
)

# A free joint is five FREE_AXIS links and a FREE one that carries the body. For the solver all six are along
# world axes, the rotations too. A ball joint is two FREE_AXIS links and a BALL one, along its body's axes. Their `q`
# is its rotation vector.
HINGE, SLIDE, FREE, FREE_AXIS, BALL, FIXED = range(6)
NO_DYNAMICS, INTEGRATOR, FILTER = range(3)


class Cell(Record):
    value: Real = per_lane()


class Tree(Record):
    origin: Vec3 = per_lane(3)


class Link(Record):
    kind: int
    parent: int = index_of("links")  # 0 for the first link of a tree
    mounted_on: int = index_of("links")  # the parent, or the mocap body that the tree stands on
    tree: int = index_of("trees")
    segment: int = index_of("segments", optional=True)
    qposadr: int = bound_of("qpos")
    rank: int = bound_of("qvel")  # its row in the matrix over the joints
    ranks_above: int  # a bit for each ancestor, if there are bonds
    is_origin: int  # its tree's origin is here
    has_body: int
    is_standalone: int  # a free body with no joints below it
    gravcomp_is_actuated: int
    local_rot: Mat3 = shared(3, 3)  # in the frame that it is mounted on, at qpos0
    local_pos: Vec3 = shared(3)
    local_quat: Quat = shared(4)
    qpos0: Real = shared()
    armature: Real = shared()
    damping: Real = shared()
    stiffness: Real = shared()
    spring_position: Real = shared()
    drive_range: Lanes = shared(2)
    mass: Real = per_model()
    com: Vec3 = per_model(3)
    inertia_root: Lanes = per_model(6)  # the triangle of L, where L Lᵀ is the inertia about `com`

    # Kinematics
    q: Real = per_lane()
    v: Real = per_lane()
    sine: Real = per_lane()
    cosine: Real = per_lane()
    rot: Mat3 = per_lane(3, 3)
    pos: Vec3 = per_lane(3)  # from the tree's origin
    vel: Spatial = per_lane(6)  # MuJoCo's cvel
    bias_acc: Spatial = per_lane(6)  # the acceleration when qacc is 0, less gravity
    # Forces
    drive: Real = per_lane()  # qfrc_actuator
    drive_damping: Real = per_lane()  # −∂drive/∂v
    # The linear system (M + Jᵀ W J) qacc = force + Jᵀ W aref
    force: Real = per_lane()  # qfrc_smooth
    diagonal: Real = per_lane()
    inertia: Lanes = per_lane(9)  # MuJoCo's cinert, without the mass
    axis: Spatial = per_lane(6)  # MuJoCo's cdof
    gain: Spatial = per_lane(6)  # articulated inertia · axis / pivot
    inverse_pivot: Real = per_lane()
    reduced_force: Real = per_lane()
    qacc: Real = per_lane()
    acc: Spatial = per_lane(6)  # the part that qacc causes. Before the solver: the body's inertial force
    first_row: int  # the heads of three lists of this step's constraints, −1 if empty
    first_contact: int
    first_spin: int
    # Seldom needed
    quat: Quat = per_lane(4)
    saved: Real = per_lane()  # the integrators' own


class Segment(Record):
    """A chain of links with no branch. Passes over the tree keep a segment's running values in registers."""

    first: int = index_of("links")
    last: int = index_of("links")
    parent: int = index_of("segments", optional=True)
    child: int = index_of("segments", optional=True)
    sibling: int = index_of("segments", optional=True)
    is_stale: int  # its part of the factorization must be done again
    is_new: int  # and was, in the last pass
    inertia: Symmetric = per_lane(21)  # what it hands to its parent
    wrench: Spatial = per_lane(6)


class Body(Record):
    """A body of the model, for gravity compensation, drag and the sensors of subtrees."""

    link: int = index_of("links")
    gravcomp: float
    com: Vec3 = per_model(3)
    axes: Mat3 = shared(3, 3)  # of its inertia
    # In those axes, a fluid's wrench is −(viscous + inertial · |velocity|) · velocity.
    viscous_drag: Spatial = per_model(6)
    inertial_drag: Spatial = per_model(6)
    mass: Real = per_model()
    inertia_root: Lanes = per_model(6)


class Term(Record):
    """One joint of a tendon."""

    link: int = index_of("links")
    weight: Real = shared()  # in a span: 1 if the joint moves the second site, and −1 for the first
    coefficient: Real = per_lane()  # the moment arm. In a fixed tendon it is the weight


class Span(Record):
    """A straight piece of a spatial tendon, with its terms."""

    link1: int = index_of("links")
    link2: int = index_of("links")
    first: int = bound_of("terms")
    end: int = bound_of("terms")
    sites: Lanes = shared(2, 3)
    share: Real = shared()


class Tendon(Record):
    first: int = bound_of("terms")
    end: int = bound_of("terms")
    first_span: int = bound_of("spans")
    end_span: int = bound_of("spans")
    is_angle: int  # of a ball joint
    implicit_block: int = index_of("blocks", optional=True)  # where implicitfast puts its damping
    stiffness: Real = shared()
    damping: Real = shared()
    spring_range: Lanes = shared(2)
    length: Real = per_lane()
    velocity: Real = per_lane()
    drive: Real = per_lane()
    drive_damping: Real = per_lane()


class Actuator(Record):
    link: int = index_of("links", optional=True)
    tendon: int = index_of("tendons", optional=True)
    act: int = index_of("act", optional=True)
    dynamics: int
    acts_early: int
    gear: Real = shared()
    ctrl_range: Lanes = shared(2)
    force_range: Lanes = shared(2)
    act_range: Lanes = shared(2)
    rate: Real = shared()  # 1 / the filter's time constant
    act_step: Real = shared()  # what multiplies act_dot in a step
    gain: Vec3 = per_model(3)  # of 1, length and velocity
    bias: Vec3 = per_model(3)
    force: Real = per_lane()
