"""The kernel's two arguments: a model with its state in each lane, and the rollouts to make."""

from cbo_sim.lanes.records import Real, Record, Table, Vec3, per_lane, shared
from cbo_sim.memory.collision import Geom, Pair, Patch, Point, Vertex, Watch
from cbo_sim.memory.constraints import (
    Block,
    Bond,
    Branch,
    Column,
    Contacts,
    Equality,
    Lever,
    Row,
    SpinContacts,
    TendonLimit,
    Tile,
)
from cbo_sim.memory.probes import Recorder
from cbo_sim.memory.tree import Actuator, Body, Cell, Link, Segment, Span, Tendon, Term, Tree

EULER, IMPLICIT_FAST, RK4 = range(3)
# What became of a rollout
SOUND, DIVERGED, OUT_OF_SLOTS, UNCONVERGED = range(4)
LARGEST_VALUE = 1e10  # MuJoCo's own test for a blow-up
# The parts of `World.state`, in order. A row of states has these, and then the time.
STATE_PARTS = ("qpos", "qvel", "act", "qacc", "ctrl", "mocap_pos", "mocap_quat", "eq_active")
SCRATCH_SIZE = 512  # doubles: more than mjMAXCONPAIR contacts of 10


class World(Record):
    timestep: float
    gravity: Vec3 = shared(3)
    impratio: Real = shared()
    integrator: int
    has_implicit_damping: int
    has_gravcomp: int
    has_fluid: int
    wind: Vec3 = shared(3)
    has_weld: int
    whole_steps: int  # the solver's first steps, which it takes without a line search. At least 1
    first_dof: int  # the links before it are fixed
    nlink: int
    nsegment: int
    nbody: int
    nterm: int
    ntendon: int
    nactuator: int
    nrow: int
    nequality: int
    ntendon_limit: int
    first_moving_geom: int
    ngeom: int
    npair: int
    nbond: int
    nstate: int
    nq: int
    nv: int
    na: int

    trees: Table[Tree]
    links: Table[Link]
    segments: Table[Segment]
    bodies: Table[Body]
    terms: Table[Term]
    spans: Table[Span]
    tendons: Table[Tendon]
    actuators: Table[Actuator]
    geoms: Table[Geom]
    patches: Table[Patch]
    vertices: Table[Vertex]
    watches: Table[Watch]
    pairs: Table[Pair]
    rows: Table[Row]
    equalities: Table[Equality]
    tendon_limits: Table[TendonLimit]
    plain: Table[Contacts]
    spinning: Table[SpinContacts]
    blocks: Table[Block]
    bonds: Table[Bond]
    levers: Table[Lever]

    # The state, and pointers to its parts
    state: Table[Cell]
    qpos: Table[Cell]
    qvel: Table[Cell]
    act: Table[Cell]
    qacc: Table[Cell]
    ctrl: Table[Cell]
    mocap_pos: Table[Cell]
    mocap_quat: Table[Cell]
    eq_active: Table[Cell]
    times: Table[float]  # for each lane, always in float64
    status: Real = per_lane()

    # Working memory
    act_dot: Table[Cell]
    rk4_start: Table[Cell]  # qpos, qvel and act
    rk4_rate: Table[Cell]  # of qpos (as a velocity), qvel and act, at one stage
    rk4_mean: Table[Cell]  # the same, averaged over the stages
    odometers: Table[float]  # for each geom: how far it may have moved, in any lane
    skin: float  # metres
    skin_left: float
    every_pair: Table[int]  # 0, 1, 2 and so on
    watched: Table[int]
    nwatched: int
    awake: Table[int]
    near: Table[Cell]  # for each of those: 1 in the lanes in which it may touch
    points: Table[Point]
    live_rows: Table[int]
    nlive_row: int
    coupled: Table[int]  # the live blocks
    ncoupled: int
    blocks_here: Table[int]
    columns: Table[Column]
    branches: Table[Branch]
    tiles: Table[Tile]
    live_bonds: Table[int]
    nlive_bond: int
    matrix: Table[Cell]  # over the joints, if there are bonds
    patterns: Table[int]  # for each of its rows
    masses: Table[Cell]  # the mass matrix, in the same layout
    mixed_columns: Table[Column]
    stamp: int  # counts evaluations of the dynamics
    is_fresh: int  # the lanes hold new rollouts
    keeps_contacts: int  # a sensor will read them

    # For calls of MuJoCo's own functions
    mj_model: int
    mj_data: int
    geom_xpos: Table[float]
    geom_xmat: Table[float]
    ray_function: int
    scratch: Table[float]

    # Work done, for all lanes together
    evaluations: int
    iterations: int
    coupled_work: int  # blocks², summed over iterations
    c_calls: int


class Job(Record):
    """Rollouts, as rows of float64. The kernel works on `LANES` rows at a time, and can pause between steps."""

    starts: Table[float]
    start_stride: int  # 0 if all rows have the same
    plans: Table[float]
    num_knots: int
    hold: int  # steps for each knot
    weights: Table[float]  # (steps, num_knots), if `has_weights`
    has_weights: int
    knots: Table[Cell]  # room for a plan, if `has_weights`
    feedback: Table[float]  # as `stages/feedback.py` reads it, if `has_feedback`
    has_feedback: int
    first_step: int
    end_step: int
    ends: Table[float]
    statuses: Table[float]
    running: Table[Recorder]
    terminal: Table[Recorder]

    row: int
    end_row: int
    step: int  # −1 before the rows are loaded
    steps_left: int  # until the next pause
