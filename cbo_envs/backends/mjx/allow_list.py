"""Which models MJX runs as C MuJoCo does. MJX itself refuses some features, but passes over others in silence.

It must know every field that is set, and every value that such a field has. `make test-features` checks the lists.
"""

import functools
import re
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import mujoco
import numpy as np

import cbo_sim
from cbo_envs.backends.mjx.internals import private
from cbo_envs.backends.reads import sensors_read
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_sim import is_disabled, name_first

KNOWN_FIELDS = f"{cbo_sim.COMMON_FIELDS} tendon_actfrclimited tendon_armature tendon_frictionloss"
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
    if reasons := unknown_features(task, KNOWN_FIELDS, KNOWN_SENSORS + INEXACT_SENSORS):
        raise NotImplementedError(f"it has {cbo_sim.UnsupportedError(reasons)}")
    if task.approximate_mjx:
        return
    reasons = [*_inexact_contacts(model), *_inexact_dynamics(model), *_inexact_solver(model)]
    reasons += [*_slippery_contacts(model), *_unknown_sensors(task, KNOWN_SENSORS), *_inexact_wrenches(task)]
    if reasons:
        raise NotImplementedError(
            f"it has {cbo_sim.UnsupportedError(reasons)}, which MJX computes its own way. To accept that, make the "
            "task with approximate_mjx=True"
        )


def unknown_features(task: MujocoTask, fields: str, sensors: str) -> list[str]:
    """What MJX or Warp cannot run at all, given the fields and the sensors that it knows."""
    return [
        *cbo_sim.unknown_values(task.model, KNOWN_VALUES, KNOWN_FLAGS),
        *_combinations(task.model),
        *_unknown_sensors(task, sensors),
        *cbo_sim.unknown_fields(task.model, fields),
    ]


def _combinations(model: mujoco.MjModel) -> Iterator[str]:
    """Known features, put together in ways that MJX gets wrong."""
    integrator = mujoco.mjtIntegrator(model.opt.integrator).name
    if integrator == "mjINT_EULER" and is_disabled(model, "DAMPER") and not is_disabled(model, "EULERDAMP"):
        yield 'the flag damper="disable" without eulerdamp="disable"'
    yield from cbo_sim.only_c_runs(model)
    for field in SOLREFS.split():
        is_mixed = np.not_equal(*(getattr(model, field) > 0).T)
        yield from name_first(
            model, field, is_mixed, "a solref that mixes the standard and the direct format"
        )
    is_ray = model.sensor_type == int(mujoco.mjtSensor.mjSENS_RANGEFINDER)
    if (broken := is_ray & ((model.sensor_dim != 1) | (model.nmat == 0))).any():
        which = cbo_sim.element_name(model, "sensor", int(broken.argmax()))
        yield f"a rangefinder{which} that gives more than a distance, or in a model without materials"


def _unknown_sensors(task: MujocoTask, known: str) -> Iterator[str]:
    model = task.model
    for sensor in sensors_read(task):
        kind = mujoco.mjtSensor(model.sensor_type[sensor]).name.removeprefix("mjSENS_")
        if kind not in known.split():
            yield f"a cost that reads a {kind.lower()} sensor{cbo_sim.element_name(model, 'sensor', sensor)}"


def _inexact_wrenches(task: MujocoTask) -> Iterator[str]:
    """MJX's force and torque sensors do not feel the pull of a spatial tendon."""
    model = task.model
    if int(mujoco.mjtTendon.mjTENDON_SPATIAL) in model.tendon_type:
        others = re.sub(r"\b(FORCE|TORQUE)\b", "", KNOWN_SENSORS + INEXACT_SENSORS)
        for reason in _unknown_sensors(task, others):
            yield f"{reason} beside a spatial tendon"


def _geom_pairs(model: mujoco.MjModel) -> Iterator[tuple[int, int, int]]:
    """The pairs that MJX will test."""
    if not is_disabled(model, "CONTACT", "CONSTRAINT"):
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
        yield from name_first(model, "eq", model.eq_type == int(kind), f"a {name}")
    if model.opt.integrator != mujoco.mjtIntegrator.mjINT_IMPLICITFAST:
        return
    is_muscle = model.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_MUSCLE)
    yield from name_first(model, "actuator", is_muscle, "implicitfast with a muscle")
    is_alone = model.tree_dofnum[model.dof_treeid[model.jnt_dofadr]] == 6
    is_loose = is_alone & (model.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE))
    yield from name_first(model, "jnt", is_loose, "implicitfast with a free body that has no other joints")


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
