"""Which models MJX runs as C MuJoCo does. MJX itself refuses some features, but passes over others in silence.

It must know every field that is set, and every value that such a field has. `make test-features` checks the lists.
"""

import functools
import re
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

import cbo_sim
from cbo_envs.backends.mjx.internals import private
from cbo_envs.backends.reads import numbers_read
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask

KNOWN_FIELDS = """
    nq nv nu na nactuator nout nbody njnt ngeom npair nexclude neq ntendon nwrap nmocap ngravcomp flg_gravcomp
    narena njmax nconmax qpos0 qpos_spring exclude_signature mesh_* nmesh* hfield_* nhfield*
    body_parentid body_rootid body_weldid body_mocapid body_jnt* body_dof* body_geom* body_pos body_quat body_ipos
    body_iquat body_mass body_subtreemass body_inertia body_invweight0 body_gravcomp
    jnt_type jnt_qposadr jnt_dofadr jnt_bodyid jnt_actuatorid jnt_limited jnt_actfrclimited jnt_actgravcomp jnt_solref
    jnt_solimp jnt_pos jnt_axis jnt_stiffness jnt_range jnt_actfrcrange jnt_margin
    dof_bodyid dof_jntid dof_parentid dof_solref dof_solimp dof_frictionloss dof_armature dof_damping dof_invweight0
    geom_type geom_contype geom_conaffinity geom_condim geom_bodyid geom_dataid geom_priority geom_solref geom_solimp
    geom_size geom_aabb geom_rbound geom_pos geom_quat geom_friction geom_margin geom_gap
    pair_dim pair_geom1 pair_geom2 pair_signature pair_solref pair_solreffriction pair_solimp pair_margin pair_gap
    pair_friction eq_type eq_obj1id eq_obj2id eq_objtype eq_active0 eq_solref eq_solimp eq_data
    tendon_type tendon_adr tendon_num tendon_actuatorid tendon_limited tendon_solref_* tendon_solimp_* tendon_range
    tendon_actfrclimited tendon_actfrcrange tendon_margin tendon_stiffness tendon_damping tendon_armature
    tendon_frictionloss tendon_lengthspring tendon_length0 tendon_invweight0 wrap_type wrap_objid wrap_prm
    actuator_trntype actuator_dyntype actuator_gaintype actuator_biastype actuator_ctrladr actuator_ctrlspec
    actuator_outadr actuator_actadr actuator_actnum actuator_trnid actuator_dynprm actuator_gainprm actuator_biasprm
    actuator_actlimited actuator_actrange actuator_forcelimited actuator_forcerange actuator_ctrllimited
    actuator_ctrlrange actuator_gear
    opt.timestep opt.gravity opt.wind opt.density opt.viscosity opt.impratio opt.integrator opt.cone opt.fricmix
    opt.solmix opt.disableflags opt.enableflags opt.solver opt.iterations opt.ls_iterations opt.tolerance
    opt.ls_tolerance opt.ccd_iterations opt.ccd_tolerance
"""
KNOWN_VALUES = {
    "opt.integrator": (mujoco.mjtIntegrator, "EULER RK4 IMPLICITFAST"),
    "opt.cone": (mujoco.mjtCone, "PYRAMIDAL ELLIPTIC"),
    "opt.solver": (mujoco.mjtSolver, "CG NEWTON"),
    "opt.fricmix": (mujoco.mjtFricMix, "MAX GEOMETRIC MIN"),
    "opt.solmix": (mujoco.mjtSolMix, "AVERAGE SERIES"),
    "jnt_type": (mujoco.mjtJoint, "FREE BALL SLIDE HINGE"),
    "eq_type": (mujoco.mjtEq, "CONNECT WELD JOINT TENDON"),
    "tendon_type": (mujoco.mjtTendon, "FIXED SPATIAL"),
    "wrap_type": (mujoco.mjtWrap, "JOINT PULLEY SITE SPHERE CYLINDER"),
    "actuator_trntype": (mujoco.mjtTrn, "JOINT JOINTINPARENT TENDON SITE"),
    "actuator_dyntype": (mujoco.mjtDyn, "NONE INTEGRATOR FILTER FILTEREXACT MUSCLE"),
    "actuator_gaintype": (mujoco.mjtGain, "FIXED AFFINE MUSCLE"),
    "actuator_biastype": (mujoco.mjtBias, "NONE AFFINE MUSCLE"),
    "geom_type": (mujoco.mjtGeom, "PLANE HFIELD SPHERE CAPSULE ELLIPSOID CYLINDER BOX MESH"),
}
KNOWN_FLAGS = {
    "disableflags": (
        mujoco.mjtDisableBit,
        "CONSTRAINT EQUALITY FRICTIONLOSS LIMIT CONTACT SPRING DAMPER GRAVITY CLAMPCTRL WARMSTART FILTERPARENT "
        "ACTUATION REFSAFE SENSOR MIDPHASE EULERDAMP AUTORESET NATIVECCD ISLAND MULTICCD",
    ),
    "enableflags": (mujoco.mjtEnableBit, "INVDISCRETE"),
}
# Those that a cost may read.
KNOWN_SENSORS = """
    TOUCH ACCELEROMETER VELOCIMETER GYRO FORCE TORQUE MAGNETOMETER CAMPROJECTION JOINTPOS JOINTVEL
    TENDONPOS TENDONVEL ACTUATORPOS ACTUATORVEL ACTUATORFRC JOINTACTFRC TENDONACTFRC BALLQUAT BALLANGVEL FRAMEPOS
    FRAMEQUAT FRAMEXAXIS FRAMEYAXIS FRAMEZAXIS FRAMELINVEL FRAMEANGVEL FRAMELINACC FRAMEANGACC SUBTREECOM
    SUBTREELINVEL SUBTREEANGMOM CLOCK
"""
INEXACT_SENSORS = "RANGEFINDER CONTACT"  # rays miss some shapes, and contacts are picked in another way
# The shapes between which MJX finds the contacts that C MuJoCo finds.
EXACT_PAIRS = "plane-sphere plane-capsule plane-ellipsoid sphere-sphere sphere-capsule capsule-capsule"
SOLREFS = "jnt_solref dof_solref geom_solref pair_solref eq_solref tendon_solref_lim tendon_solref_fri"
NARROWEST_PYRAMID = 0.02  # friction / √impratio
# Below these, the two solvers stop at different points short of the solution.
LEAST_ITERATIONS, LEAST_LINE_SEARCH_ITERATIONS, LOOSEST_TOLERANCE = 20, 10, 1e-6


def check(task: MujocoTask) -> None:
    """Raises `NotImplementedError`, as MJX does."""
    model = task.model
    if not task.approximate_mjx and (release := cbo_sim.unknown_release(metadata.version("mujoco-mjx"))):
        raise NotImplementedError(
            f"it has {release}. To try it anyway, make the task with approximate_mjx=True"
        )
    reasons = [
        *cbo_sim.unknown_values(model, KNOWN_VALUES, KNOWN_FLAGS),
        *combinations(model),
        *unknown_sensors(task, KNOWN_SENSORS + INEXACT_SENSORS),
    ]
    reasons += cbo_sim.unknown_fields(model, KNOWN_FIELDS)
    if reasons:
        raise NotImplementedError(f"it has {cbo_sim.UnsupportedError(reasons)}")
    if task.approximate_mjx:
        return
    reasons = [*_inexact_contacts(model), *_inexact_dynamics(model), *_inexact_solver(model)]
    reasons += [*_slippery_contacts(model), *unknown_sensors(task, KNOWN_SENSORS), *_inexact_wrenches(task)]
    if reasons:
        raise NotImplementedError(
            f"it has {cbo_sim.UnsupportedError(reasons)}, which MJX computes its own way. To accept that, make the "
            "task with approximate_mjx=True"
        )


def _is_off(model: mujoco.MjModel, flag: str) -> bool:
    return bool(model.opt.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}")))


def combinations(model: mujoco.MjModel) -> Iterator[str]:
    """Known features, put together in ways that MJX gets wrong."""
    integrator = mujoco.mjtIntegrator(model.opt.integrator).name
    if integrator == "mjINT_EULER" and _is_off(model, "DAMPER") and not _is_off(model, "EULERDAMP"):
        yield 'the flag damper="disable" without eulerdamp="disable"'
    if (several := model.actuator_actnum > 1).any():
        yield "an actuator with several activations" + _first(model, "actuator", several)
    for prefix in ("jnt", "tendon"):
        widths, margins = np.diff(getattr(model, f"{prefix}_range"))[:, 0], getattr(model, f"{prefix}_margin")
        if (overlap := getattr(model, f"{prefix}_limited") & (widths < 2 * margins)).any():
            yield "a limit whose margins overlap" + _first(model, prefix, overlap)
    for field in SOLREFS.split():
        if (mixed := np.not_equal(*(getattr(model, field) > 0).T)).any():
            yield "a solref that mixes the standard and the direct format" + _first(model, field, mixed)
    is_ray = model.sensor_type == int(mujoco.mjtSensor.mjSENS_RANGEFINDER)
    if (broken := is_ray & ((model.sensor_dim != 1) | (model.nmat == 0))).any():
        which = _first(model, "sensor", broken)
        yield f"a rangefinder{which} that gives more than a distance, or in a model without materials"
    for callback in ("control", "passive", "contactfilter"):
        if getattr(mujoco, f"get_mjcb_{callback}")() is not None:
            yield f"the callback mjcb_{callback}"


def _first(model: mujoco.MjModel, field: str, is_meant: np.ndarray) -> str:
    return cbo_sim.element_name(model, field, int(np.argmax(is_meant)))


def unknown_sensors(task: MujocoTask, known: str) -> Iterator[str]:
    model = task.model
    for sensor in _sensors_read(task):
        kind = mujoco.mjtSensor(model.sensor_type[sensor]).name.removeprefix("mjSENS_")
        if kind not in known.split():
            yield f"a cost that reads a {kind.lower()} sensor{cbo_sim.element_name(model, 'sensor', sensor)}"


def _inexact_wrenches(task: MujocoTask) -> Iterator[str]:
    """MJX's force and torque sensors do not feel the pull of a spatial tendon."""
    model = task.model
    if int(mujoco.mjtTendon.mjTENDON_SPATIAL) in model.tendon_type:
        for reason in unknown_sensors(
            task, re.sub(r"\b(FORCE|TORQUE)\b", "", KNOWN_SENSORS + INEXACT_SENSORS)
        ):
            yield f"{reason} beside a spatial tendon"


def _sensors_read(task: MujocoTask) -> list[int]:
    fields = {*task.running_fields, *task.terminal_fields}
    if "sensordata" not in fields:
        return []

    def both_costs(values: dict[str, jnp.ndarray]) -> object:
        view = MujocoState(task.model, values.__getitem__)
        return task.running_terms(view, jnp.zeros(task.nu)), task.terminal_terms(view)

    mask = numbers_read(both_costs, {field: task.field_shape(field) for field in fields})["sensordata"]
    return np.unique(np.searchsorted(task.model.sensor_adr, np.flatnonzero(mask), side="right") - 1).tolist()


def _geom_pairs(model: mujoco.MjModel) -> Iterator[tuple[int, int, int]]:
    """The pairs that MJX will test."""
    if not _is_off(model, "CONTACT") and not _is_off(model, "CONSTRAINT"):
        yield from private("collision_driver.geom_pairs")(model)


@functools.cache
def _shape(geom_type: int) -> str:
    return mujoco.mjtGeom(geom_type).name.removeprefix("mjGEOM_").lower()


def _inexact_contacts(model: mujoco.MjModel) -> Iterator[str]:
    seen = set(EXACT_PAIRS.split())
    for first, second, _ in _geom_pairs(model):
        shapes = f"{_shape(model.geom_type[first])}-{_shape(model.geom_type[second])}"
        if shapes not in seen:
            seen.add(shapes)
            yield f"{shapes} contacts{cbo_sim.element_name(model, 'geom', second)}"


def _slippery_contacts(model: mujoco.MjModel) -> Iterator[str]:
    """A narrow pyramid has edges so stiff that float32 loses the solution."""
    if model.opt.cone != mujoco.mjtCone.mjCONE_PYRAMIDAL:
        return
    mixes: dict[str, Any] = {"MAX": np.max, "MIN": np.min, "GEOMETRIC": lambda both: np.sqrt(both.prod())}
    mix = mixes[mujoco.mjtFricMix(model.opt.fricmix).name.removeprefix("mjFRICMIX_")]
    for *both, pair in _geom_pairs(model):
        geoms = np.array(both)
        ruling = geoms[model.geom_priority[geoms] == model.geom_priority[geoms].max()].repeat(2)[[0, -1]]
        dimension = model.pair_dim[pair] if pair >= 0 else model.geom_condim[ruling].max()
        friction = model.pair_friction[pair, 0] if pair >= 0 else mix(model.geom_friction[ruling, 0])
        if dimension > 1 and friction**2 < NARROWEST_PYRAMID**2 * model.opt.impratio:
            which = cbo_sim.element_name(model, "geom", geoms[1])
            yield f'a pyramidal contact with a friction of only {friction:g}{which} in place of condim="1"'
            return


def _inexact_dynamics(model: mujoco.MjModel) -> Iterator[str]:
    """Terms that MJX leaves out: the J̇v of an equality, and some derivatives of the implicit step."""
    kinds = {"connect": mujoco.mjtEq.mjEQ_CONNECT, "weld": mujoco.mjtEq.mjEQ_WELD}
    for name, kind in kinds.items():
        if (found := model.eq_type == int(kind)).any():
            yield f"a {name}{_first(model, 'eq', found)}"
    if model.opt.integrator != mujoco.mjtIntegrator.mjINT_IMPLICITFAST:
        return
    if (muscles := model.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_MUSCLE)).any():
        yield "implicitfast with a muscle" + _first(model, "actuator", muscles)
    is_alone = model.tree_dofnum[model.dof_treeid[model.jnt_dofadr]] == 6
    if (loose := is_alone & (model.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE))).any():
        yield "implicitfast with a free body that has no other joints" + _first(model, "jnt", loose)


def _inexact_solver(model: mujoco.MjModel) -> Iterator[str]:
    options = model.opt
    limits = (model.jnt_limited, model.tendon_limited, model.dof_frictionloss, model.tendon_frictionloss)
    if not (model.neq or any(values.any() for values in limits) or next(_geom_pairs(model), None)):
        return
    for name, least in (("iterations", LEAST_ITERATIONS), ("ls_iterations", LEAST_LINE_SEARCH_ITERATIONS)):
        if (count := getattr(options, name)) < least:
            yield f'a solver that stops early, with {name}="{count}" in place of at least {least}'
    if options.tolerance > LOOSEST_TOLERANCE:
        yield f'a solver that stops early, with tolerance="{options.tolerance:g}"'
