"""Which models the kernel runs. It must know every field that is set, and every value that such a field has."""

import functools
from collections.abc import Iterator

import mujoco
import numpy as np

from cbo_sim.model.fields import element_name, name_first, short_name, unknown_fields, unknown_values
from cbo_sim.model.versions import unknown_release

MAX_DOFS = 256
MAX_COLLIDING_GEOMS = 2000
# Below these, C MuJoCo stops short of the solution that the kernel finds.
LEAST_ITERATIONS, LEAST_LINE_SEARCH_ITERATIONS, LOOSEST_TOLERANCE = 20, 10, 1e-6
_LEAST_ARENA = 100_000  # bytes

# What this kernel, MJX and Warp all run.
COMMON_FIELDS = """
    nq nv nu na nactuator nout nbody njnt ngeom npair nexclude neq ntendon nwrap nmocap ngravcomp flg_gravcomp narena
    njmax nconmax qpos0 qpos_spring exclude_signature mesh_* nmesh* hfield_* nhfield* body_parentid body_rootid
    body_weldid body_mocapid body_jnt* body_dof* body_geom* body_pos body_quat body_ipos body_iquat body_mass
    body_subtreemass body_inertia body_invweight0 body_gravcomp jnt_type jnt_qposadr jnt_dofadr jnt_bodyid
    jnt_actuatorid jnt_limited jnt_actfrclimited jnt_actgravcomp jnt_solref jnt_solimp jnt_pos jnt_axis jnt_stiffness
    jnt_range jnt_actfrcrange jnt_margin dof_bodyid dof_jntid dof_parentid dof_solref dof_solimp dof_frictionloss
    dof_armature dof_damping dof_invweight0 geom_type geom_contype geom_conaffinity geom_condim geom_bodyid
    geom_dataid geom_priority geom_solref geom_solimp geom_size geom_aabb geom_rbound geom_pos geom_quat geom_friction
    geom_margin geom_gap pair_dim pair_geom1 pair_geom2 pair_signature pair_solref pair_solreffriction pair_solimp
    pair_margin pair_gap pair_friction eq_type eq_obj1id eq_obj2id eq_objtype eq_active0 eq_solref eq_solimp eq_data
    tendon_type tendon_adr tendon_num tendon_actuatorid tendon_limited tendon_solref_* tendon_solimp_* tendon_range
    tendon_actfrcrange tendon_margin tendon_stiffness tendon_damping tendon_lengthspring tendon_length0
    tendon_invweight0 wrap_type wrap_objid wrap_prm actuator_trntype actuator_dyntype actuator_gaintype
    actuator_biastype actuator_ctrladr actuator_ctrlspec actuator_outadr actuator_actadr actuator_actnum
    actuator_trnid actuator_dynprm actuator_gainprm actuator_biasprm actuator_actlimited actuator_actrange
    actuator_forcelimited actuator_forcerange actuator_ctrllimited actuator_ctrlrange actuator_gear opt.timestep
    opt.gravity opt.impratio opt.integrator opt.cone opt.fricmix opt.solmix opt.disableflags opt.enableflags
    opt.solver opt.iterations opt.ls_iterations opt.tolerance opt.ls_tolerance opt.ccd_iterations opt.ccd_tolerance
    opt.wind opt.density opt.viscosity
"""
KNOWN_FIELDS = f"""{COMMON_FIELDS}
    nhistory nplugin npluginattr plugin plugin_attr* plugin_state* geom_fluid actuator_cranklength actuator_actearly
    actuator_damping actuator_armature opt.noslip_iterations
"""

# For a field: the enum of its values, and the ones that the kernel has.
KNOWN_VALUES = {
    "opt.integrator": (mujoco.mjtIntegrator, "EULER RK4 IMPLICITFAST"),
    "opt.cone": (mujoco.mjtCone, "PYRAMIDAL ELLIPTIC"),
    "opt.fricmix": (mujoco.mjtFricMix, "MAX GEOMETRIC MIN"),
    "opt.solmix": (mujoco.mjtSolMix, "AVERAGE SERIES"),
    "jnt_type": (mujoco.mjtJoint, "FREE BALL SLIDE HINGE"),
    "eq_type": (mujoco.mjtEq, "CONNECT WELD JOINT TENDON"),
    "tendon_type": (mujoco.mjtTendon, "FIXED SPATIAL"),
    "wrap_type": (mujoco.mjtWrap, "JOINT PULLEY SITE"),
    "actuator_trntype": (mujoco.mjtTrn, "JOINT JOINTINPARENT TENDON"),
    "actuator_dyntype": (mujoco.mjtDyn, "NONE INTEGRATOR FILTER FILTEREXACT"),
    "actuator_gaintype": (mujoco.mjtGain, "FIXED AFFINE"),
    "actuator_biastype": (mujoco.mjtBias, "NONE AFFINE"),
    "geom_type": (mujoco.mjtGeom, "PLANE HFIELD SPHERE CAPSULE ELLIPSOID CYLINDER BOX MESH"),
}
KNOWN_FLAGS = {
    "disableflags": (
        mujoco.mjtDisableBit,
        "CONSTRAINT EQUALITY FRICTIONLOSS LIMIT CONTACT SPRING DAMPER GRAVITY CLAMPCTRL WARMSTART FILTERPARENT "
        "REFSAFE SENSOR MIDPHASE EULERDAMP AUTORESET NATIVECCD ISLAND MULTICCD",
    ),
    "enableflags": (mujoco.mjtEnableBit, "ENERGY FWDINV INVDISCRETE"),
}


class UnsupportedError(ValueError):
    """The kernel cannot give MuJoCo's numbers for a model, or for a reading of it."""

    def __init__(self, reasons: list[str]) -> None:
        super().__init__(reasons)

    def __str__(self) -> str:
        (reasons,) = self.args
        return "; ".join(reasons if len(reasons) <= 6 else [*reasons[:5], f"and {len(reasons) - 5} more"])


def is_disabled(model: mujoco.MjModel, *flags: str) -> bool:
    """Whether any of these flags, such as "LIMIT", is switched off."""
    return any(
        model.opt.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}")) for flag in flags
    )


def on_ball_joints(model: mujoco.MjModel) -> np.ndarray:
    """For each actuator, whether it drives one."""
    balls = np.flatnonzero(model.jnt_type == int(mujoco.mjtJoint.mjJNT_BALL))
    on_joint = model.actuator_trntype <= int(mujoco.mjtTrn.mjTRN_JOINTINPARENT)
    return on_joint & np.isin(model.actuator_trnid[:, 0], balls)


def check_features(model: mujoco.MjModel) -> None:
    if release := unknown_release():  # first, as the lists may name what that release lacks
        raise UnsupportedError([release])
    reasons = [*unknown_values(model, KNOWN_VALUES, KNOWN_FLAGS), *_combinations(model), *_sizes(model)]
    reasons += unknown_fields(model, KNOWN_FIELDS)
    if reasons:
        raise UnsupportedError(reasons)


def check_solver(model: mujoco.MjModel) -> None:
    """For a model that has constraints. The kernel solves them exactly, so C MuJoCo must too."""
    options, reasons = model.opt, []
    if options.solver != mujoco.mjtSolver.mjSOL_NEWTON:
        name = short_name(mujoco.mjtSolver(options.solver))
        reasons.append(f'the {name} solver, which does not converge fully: set <option solver="Newton"/>')
    if options.noslip_iterations:
        reasons.append('the noslip solver: set <option noslip_iterations="0"/>')
    for name, least in (("iterations", LEAST_ITERATIONS), ("ls_iterations", LEAST_LINE_SEARCH_ITERATIONS)):
        if (count := getattr(options, name)) < least:
            reasons.append(f'{name}="{count}", too few to converge: set at least {least}, or leave it out')
    if options.tolerance > LOOSEST_TOLERANCE:
        reasons.append(f'tolerance="{options.tolerance:g}", too loose: set at most {LOOSEST_TOLERANCE:g}')
    if reasons:
        raise UnsupportedError(reasons)


def _combinations(model: mujoco.MjModel) -> Iterator[str]:
    """Known features, put together in ways that the kernel does not have."""
    first = functools.partial(name_first, model)
    is_free = model.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE)
    on_tendon = model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_TENDON)
    on_joint = model.actuator_trntype <= int(mujoco.mjtTrn.mjTRN_JOINTINPARENT)
    on_free_joint = on_joint & np.isin(model.actuator_trnid[:, 0], np.flatnonzero(is_free))
    yield from first("jnt", is_free & (model.jnt_stiffness != 0), "a spring on a free joint")
    yield from first(
        "dof", is_free[model.dof_jntid] & (model.dof_frictionloss != 0), "frictionloss on a free joint"
    )
    yield from first("actuator", on_free_joint, "an actuator on a free joint")
    yield from first(
        "actuator", on_tendon & (model.actuator_armature != 0), "armature on a tendon's actuator"
    )
    extras = [model.actuator_trntype, model.actuator_armature, model.actuator_damping]
    is_fancy = np.any([*extras, model.actuator_gainprm[:, 1], model.actuator_biasprm[:, 1]], axis=0)
    yield from first("actuator", on_ball_joints(model) & is_fancy, "more than a plain motor on a ball joint")
    spatial = np.flatnonzero(model.tendon_type == int(mujoco.mjtTendon.mjTENDON_SPATIAL))
    joins_spatial = np.isin([model.eq_obj1id, model.eq_obj2id], spatial).any(axis=0)
    is_of_tendons = model.eq_type == int(mujoco.mjtEq.mjEQ_TENDON)
    yield from first("eq", is_of_tendons & joins_spatial, "an equality of a spatial tendon")
    is_cable = (model.tendon_lengthspring[spatial, 0] == 0) & (model.tendon_lengthspring[spatial, 1] > 0)
    is_damped = (model.tendon_damping[spatial] != 0) | model.actuator_damping.any()
    damped_cables = np.isin(np.arange(model.ntendon), spatial[is_cable & is_damped])
    yield from first("tendon", damped_cables, 'a damped cable: a spatial tendon with springlength="0 L"')
    if model.opt.density or model.opt.viscosity:
        yield from first("geom", model.geom_fluid.any(axis=1), "the ellipsoid model of a fluid")
        if model.opt.integrator == mujoco.mjtIntegrator.mjINT_IMPLICITFAST:
            yield "implicitfast in a fluid, with a density or a viscosity"
    for joint in np.flatnonzero(is_free).tolist():
        dofs = slice(model.jnt_dofadr[joint], model.jnt_dofadr[joint] + 6)
        if np.ptp(
            [model.dof_armature[dofs].reshape(2, 3), model.dof_damping[dofs].reshape(2, 3)], axis=2
        ).any():
            yield f"uneven armature or damping on a free joint{element_name(model, 'jnt', joint)}"
    if set(range(model.nplugin)) - set(model.sensor_plugin) or model.npluginstate:
        yield "a plugin"
    yield from only_c_runs(model)


def only_c_runs(model: mujoco.MjModel) -> Iterator[str]:
    """What neither this kernel nor MJX nor Warp gets right, though they know its fields."""
    yield from name_first(
        model, "actuator", model.actuator_actnum > 1, "an actuator with several activations"
    )
    for prefix in ("jnt", "tendon"):
        widths = np.diff(getattr(model, f"{prefix}_range"))[:, 0]
        overlap = getattr(model, f"{prefix}_limited") & (widths < 2 * getattr(model, f"{prefix}_margin"))
        yield from name_first(model, prefix, overlap, "a limit whose margins overlap")
    for callback in ("control", "passive", "contactfilter"):
        if getattr(mujoco, f"get_mjcb_{callback}")() is not None:
            yield f"the callback mjcb_{callback}"


def _sizes(model: mujoco.MjModel) -> Iterator[str]:
    if model.nv == 0:
        yield "a model in which nothing moves"
    if model.nv > MAX_DOFS:
        yield f"{model.nv} degrees of freedom, where the limit is {MAX_DOFS}"
    if (count := np.count_nonzero(model.geom_contype | model.geom_conaffinity)) > MAX_COLLIDING_GEOMS:
        yield f"{count} geoms that collide, where the limit is {MAX_COLLIDING_GEOMS}"
    if model.narena < _LEAST_ARENA:
        yield "a <size memory> so small that C MuJoCo may drop contacts"
