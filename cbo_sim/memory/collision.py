"""Geoms, and the pairs of them that may touch."""

from cbo_sim.lanes.records import (
    Lanes,
    Mat3,
    Real,
    Record,
    Vec3,
    bound_of,
    index_of,
    per_lane,
    per_model,
    shared,
)
from cbo_sim.memory.constraints import SOFTNESS_SIZE

# Who finds a pair's contacts. ROUND is spheres and capsules against each other. The last two are MuJoCo's functions.
(
    ROUND,
    PLANE_SPHERE,
    PLANE_CAPSULE,
    PLANE_ELLIPSOID,
    PLANE_CYLINDER,
    PLANE_BOX,
    SPHERE_BOX,
    BOX_BOX,
    PLANE_IN_C,
    IN_C,
) = range(10)
MAX_POINTS = 8  # contacts of one pair


class Vertex(Record):
    pos: Vec3 = shared(3)


class Patch(Record):
    """Some neighbouring vertices of a hull, and a ball around them."""

    first: int = index_of("vertices")
    end: int = bound_of("vertices")
    center: Vec3 = shared(3)
    radius: Real = shared()


class Geom(Record):
    id: int  # in the model
    link: int = index_of("links")
    local_rot: Mat3 = shared(3, 3)
    local_pos: Vec3 = shared(3)
    size: Vec3 = shared(3)
    # A box around it, in its own frame
    box_center: Vec3 = shared(3)
    box_size: Vec3 = shared(3)
    # A capsule around it, in its link's frame. For a plane, the axis is its normal.
    local_center: Vec3 = shared(3)
    local_axis: Vec3 = shared(3)
    half_length: Real = shared()
    radius: Real = shared()
    has_axis: int
    # A convex shape around it, in its own frame: the hull of some patches, widened by a ball and by a level disk
    first_patch: int = bound_of("patches")
    end_patch: int = bound_of("patches")
    ball_radius: Real = shared()
    disk_radius: Real = shared()

    center: Vec3 = per_lane(3)
    axis: Vec3 = per_lane(3)


class Watch(Record):
    """The little of a pair that the broad phase reads, kept apart so that it stays in the cache."""

    geom1: int = index_of("geoms")
    geom2: int = index_of("geoms")
    has_plane: int
    reach: float  # the capsules' radii and the margin
    wakes_at: float  # the pair cannot touch until its geoms' odometers add up to this


class Pair(Record):
    """Its geoms are in MuJoCo's order, and normals point from the first to the second."""

    collider: int
    function: int  # the address of MuJoCo's
    geom1: int = index_of("geoms")
    geom2: int = index_of("geoms")
    points: int  # the most contacts that it can have
    spins: int  # condim is 4 or 6
    # If it is grounded, the first of `points` contacts that are its own, in the table for its condim.
    contact: int = index_of("contacts", optional=True)
    spin_contact: int = index_of("spin_contacts", optional=True)
    bond: int = index_of("bonds", optional=True)
    margin: float
    gap: float
    softness: Lanes = shared(SOFTNESS_SIZE)
    exponent: float
    friction_damping: Real = shared()
    friction: Lanes = per_model(5)  # 0 beyond condim
    inverse_weight: Real = per_model()
    cone_shape: Real = per_model()

    # The normal of the last plane between the geoms, out of each and in its frame, and how far both reach along it
    parting: Vec3 = per_lane(3)
    parting_of_second: Vec3 = per_lane(3)
    extents: Real = per_lane()
    touched: Real = per_lane()  # 1 if MuJoCo's function found a contact when last asked


class Point(Record):
    """What the narrow phase finds: MuJoCo's mjPreContact."""

    distance: Real = per_lane()
    pos: Vec3 = per_lane(3)
    normal: Vec3 = per_lane(3)
    tangent: Vec3 = per_lane(3)  # 0 if the pair has no preference
