"""Constraints. Each has a residual `x = J qacc − aref`, and a force that is a function of it.

There are three ways into the solver's linear system. A `Row` acts on one joint, and adds to its diagonal. A
*grounded* contact, between a link and something fixed, adds to that link's inertia. All others are *coupled*: they
bring Jacobians, in `Block`s of three rows. In a model with `Bond`s, these hold the contacts between moving links.
"""

from cbo_sim.lanes.records import (
    Lanes,
    Mat3,
    Quat,
    Real,
    Record,
    Spatial,
    Symmetric,
    Table,
    Vec3,
    bound_of,
    index_of,
    per_lane,
    per_model,
    shared,
)

PYRAMIDAL, ELLIPTIC, BILATERAL = range(3)
CONNECT, WELD, SCALAR = range(3)
SOFTNESS_SIZE = 8  # see `model.softness`

# Contacts between moving links that one plan can have at once: with condim 1 or 3, and with 4 or 6.
SLOTS, SPIN_SLOTS = 32, 8
BOND_SLOTS = 96  # in a model with bonds, the same for each two links


class Row(Record):
    """A joint's limit or friction loss. Its force is `clip(−D x, low, high)`."""

    link: int = index_of("links")
    friction_loss: float  # 0 for a limit
    range: Lanes = shared(2)  # less the margin
    softness: Lanes = shared(SOFTNESS_SIZE)
    exponent: float
    inverse_weight: Real = per_model()  # 1 / MuJoCo's diagApprox

    next: int
    stamp: int  # the evaluation in which it was last live
    D: Real = per_lane()
    aref: Real = per_lane()
    low: Real = per_lane()
    high: Real = per_lane()
    # The solver's linear model of the force: offset − weight · x.
    weight: Real = per_lane()
    offset: Real = per_lane()
    solution: Real = per_lane()  # x at the minimum of that model
    x: Real = per_lane()  # x and the force at the current iterate
    force: Real = per_lane()


class Contact(Record):
    """Three rows that share a cone. Equalities and tendon limits use it too.

    The rows of `frame` are the normal, then each tangent times its friction coefficient. So every cone has slope 1.
    """

    law: int
    link: int = index_of("links")  # if grounded
    block: int = index_of("blocks", optional=True)  # if coupled
    bond: int = index_of("bonds", optional=True)

    next: int
    stamp: int
    frame: Lanes = per_lane(3, 3)
    arm: Vec3 = per_lane(3)  # from the origin of the link's tree, or of the bond
    D: Real = per_lane()  # 0 in lanes that do not have the contact
    aref: Lanes = per_lane(3)
    # The solver's linear model of the force: −weights · x.
    weights: Symmetric = per_lane(6)
    solution: Lanes = per_lane(3)
    x: Lanes = per_lane(3)
    force: Lanes = per_lane(3)
    # For an elliptic cone, the square of MuJoCo's regularized mu. For a pyramid, 1 if it resists rolling, else 0.
    cone_shape: Real = per_lane()
    inverse_weight: Real = per_lane()  # its pair's
    previous_D: Real = per_lane()
    # For sensors. The force acts on the second geom.
    geoms: Lanes = per_lane(2)
    pos: Vec3 = per_lane(3)


class SpinContact(Contact):
    """A contact with condim 4 or 6. Its last three rows act on the angular velocity."""

    frame: Lanes = per_lane(6, 3)
    aref: Lanes = per_lane(6)
    weights: Symmetric = per_lane(21)
    solution: Lanes = per_lane(6)
    x: Lanes = per_lane(6)
    force: Lanes = per_lane(6)


class Contacts(Record):
    """All contacts of one size: those for equalities and tendons, then the slots, the grounded ones and the bonds'.

    A slot holds a different contact in each lane: each lane fills them in order.
    """

    first_slot: int
    slots: int
    items: Table[Contact]
    live: Table[int]  # the items that some lane has now
    count: int
    slots_used: int


class SpinContacts(Contacts):
    items: Table[SpinContact]  # type: ignore[assignment]


class Bond(Record):
    """Two moving links, and slots of their own for their contacts of one size."""

    link: int = index_of("links")  # the one that the forces act on
    spins: int
    first_slot: int
    slots: int
    first_lever: int = bound_of("levers")
    end_lever: int = bound_of("levers")

    stamp: int
    slots_used: int
    is_stale: int  # a contact's weights changed since they were summed
    origin: Vec3 = per_lane(3)  # of its spatial vectors, in the world
    stiffness: Symmetric = per_lane(21)
    wrench: Spatial = per_lane(6)
    acc: Spatial = per_lane(6)  # of `link`, less the other's


class Lever(Record):
    """A joint between the links of a bond. They are in the order of their ranks."""

    link: int = index_of("links")
    rank: int = index_of("qvel")
    sign: Real = shared()
    axis: Spatial = per_lane(6)


class Block(Record):
    """Three coupled rows. They enter as the cost ½ ‖mix J qacc − target‖²."""

    is_paired: int  # its rows mix with those of the next block
    mix: Mat3 = per_lane(3, 3)
    mix_next: Mat3 = per_lane(3, 3)
    target: Vec3 = per_lane(3)
    is_new: int  # a segment that it uses was factored again
    free: Vec3 = per_lane(3)  # J qacc if no block had a force
    mixed_force: Vec3 = per_lane(3)
    force: Vec3 = per_lane(3)


class Column(Record):
    """For each block and link."""

    jacobian: Vec3 = per_lane(3)
    reduced: Vec3 = per_lane(3)  # the same, after the inward pass


class Branch(Record):
    """For each block and segment."""

    is_used: int
    wrenches: Lanes = per_lane(3, 6)
    free: Vec3 = per_lane(3)  # its share of the block's


class Tile(Record):
    """For each pair of blocks."""

    response: Mat3 = per_lane(3, 3)  # J H⁻¹ Jᵀ
    matrix: Mat3 = per_lane(3, 3)  # of the system


class Equality(Record):
    kind: int
    contact: int = index_of("contacts", optional=True)
    spin_contact: int = index_of("spin_contacts", optional=True)  # for a weld
    softness: Lanes = shared(SOFTNESS_SIZE)
    exponent: float
    inverse_weights: Lanes = per_model(2)  # for translation and rotation
    # Between bodies
    link1: int = index_of("links")
    link2: int = index_of("links")
    anchors: Lanes = shared(2, 3)
    quat1: Quat = shared(4)
    quat2: Quat = shared(4)
    torque_scale: Real = shared()
    # Between two sums of joint positions, each a joint or a tendon. The second may be empty.
    first1: int = bound_of("terms")
    end1: int = bound_of("terms")
    first2: int = bound_of("terms")
    end2: int = bound_of("terms")
    references: Lanes = shared(2)
    polynomial: Lanes = shared(5)


class TendonLimit(Record):
    tendon: int = index_of("tendons")
    contact: int = index_of("contacts")
    range: Lanes = shared(2)
    softness: Lanes = shared(SOFTNESS_SIZE)
    exponent: float
    inverse_weight: Real = per_model()
