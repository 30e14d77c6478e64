"""Draws the models of randomized plants, and tells when a spread would change nothing."""

import copy

import mujoco
import numpy as np

import cbo_sim
from cbo_envs.models import actuators, disturbances
from cbo_envs.models.model_tables import is_disabled
from cbo_envs.support import mujoco_log

Gain, Bias = mujoco.mjtGain, mujoco.mjtBias

# What a randomization sets.
_SET_FIELDS = (
    *("body_mass", "body_inertia", "geom_friction", "pair_friction"),
    *("actuator_gainprm", "actuator_biasprm"),
)
# What MuJoCo derives from that. `actuator_acc0` is left out: with it, a muscle would grow with its load.
_DERIVED_FIELDS = ("body_subtreemass", "body_invweight0", "dof_invweight0", "dof_M0", "tendon_invweight0")
_CENTER_FIELDS = ("body_ipos", "body_sameframe", "geom_sameframe", "site_sameframe")
_FLEX_FIELDS = ("flex_friction", "flexedge_invweight0")
# The parameters that an actuator's force is proportional to. Others hold lengths, shapes and limits.
_GAINS = {
    int(Gain.mjGAIN_FIXED): [0],
    int(Gain.mjGAIN_AFFINE): [0, 1, 2],
    int(Gain.mjGAIN_MUSCLE): [2, 3],  # the peak force, or the scale from which it is computed
    int(Gain.mjGAIN_DCMOTOR): [1, 4, 5, 6],  # the motor constant, and the controller's gains
    int(Gain.mjGAIN_SO3): [0],
    int(Gain.mjGAIN_PID): [0],
}
_BIASES = {int(Bias.mjBIAS_AFFINE): [0, 1, 2], int(Bias.mjBIAS_MUSCLE): [2, 3], int(Bias.mjBIAS_SO3): [1, 2]}


class Drawer:
    """Gives the fields of one random model for each call. A spread `s` is a factor from `1 ± s`."""

    def __init__(
        self,
        nominal: mujoco.MjModel,
        mass: float,
        friction: float | tuple[float, float],
        gain: float,
        center: float,
    ) -> None:
        self._nominal, self._spreads = nominal, (mass, friction, gain, center)
        self._trunk = disturbances.floating_base(nominal) if center else None
        self._model, self._data = copy.copy(nominal), mujoco.MjData(nominal)
        self._fields = (*_SET_FIELDS, *_DERIVED_FIELDS, *(_FLEX_FIELDS if nominal.nflex else ()))
        self._fields += _CENTER_FIELDS if center else ()

    def __call__(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        model, (mass, friction, gain, center) = self._model, self._spreads
        for name in self._fields:
            getattr(model, name)[...] = getattr(self._nominal, name)
        masses = 1 + mass * rng.uniform(-1, 1, model.nbody)
        model.body_mass[:] *= masses
        model.body_inertia[:] *= masses[:, None]
        grip = rng.uniform(*friction) if isinstance(friction, tuple) else 1 + friction * rng.uniform(-1, 1)
        for sliding in (model.geom_friction[:, 0], model.pair_friction[:, :2], model.flex_friction[:, 0]):
            sliding *= grip
        _scale_actuators(model, 1 + gain * rng.uniform(-1, 1, model.nactuator))
        if center:
            model.body_ipos[self._trunk] += center * rng.uniform(-1, 1, 3)
        with mujoco_log.quiet():
            mujoco.mj_setConst(model, self._data)
        return {name: getattr(model, name).copy() for name in self._fields}


def _scale_actuators(model: mujoco.MjModel, factors: np.ndarray) -> None:
    for actuator, factor in enumerate(factors):
        model.actuator_gainprm[actuator, _GAINS.get(model.actuator_gaintype[actuator], [])] *= factor
        model.actuator_biasprm[actuator, _BIASES.get(model.actuator_biastype[actuator], [])] *= factor


def why_no_center_of_mass(model: mujoco.MjModel) -> str | None:
    trunk = disturbances.floating_base(model)
    if trunk is None:
        return "the robot has no floating base"
    if model.body_simple[trunk]:
        which = cbo_sim.element_name(model, "body", trunk)
        return f'MuJoCo compiled the base{which} with its centre at its origin. Give that body simple="false"'
    return None


def why_no_push(model: mujoco.MjModel) -> str | None:
    return None if len(disturbances.pushed_dofs(model)[0]) else "the robot's base is fixed"


def why_no_gain(nominal: mujoco.MjModel) -> str | None:
    """Tries it, in some random states: every actuator that gives a force must then give another."""
    model = copy.copy(nominal)
    model.actuator_forcelimited[:] = model.actuator_ctrllimited[:] = model.tendon_actfrclimited[:] = False
    model.actuator_delay[:], model.actuator_history[:, 0] = 0, 0
    before = _forces(model)
    _scale_actuators(model, np.full(model.nactuator, 1.5))
    acts = np.count_nonzero(before, axis=0) > 0
    differs = np.count_nonzero(~np.isclose(_forces(model), before, rtol=1e-9, atol=0), axis=0) > 0
    if not acts.any():
        return "no actuator gives any force"
    for actuator in range(model.nactuator):
        outputs = actuators.outputs_of(model, actuator)
        if acts[outputs].any() and not differs[outputs].any():
            which = cbo_sim.element_name(model, "actuator", actuator)
            return (
                f"an actuator{which} has no gain that can be varied, as with a plugin or a pure torque input"
            )
    return None


def _forces(model: mujoco.MjModel) -> np.ndarray:
    rng, forces, data = np.random.default_rng(0), [], mujoco.MjData(model)
    with mujoco_log.quiet():
        for _ in range(4):
            mujoco.mj_resetData(model, data)
            mujoco.mj_integratePos(model, data.qpos, rng.normal(size=model.nv), 0.01)
            data.qvel, data.ctrl = rng.normal(0, 0.1, model.nv), rng.uniform(0, 0.1, model.nu)
            data.act = rng.uniform(0, 0.1, model.na)
            mujoco.mj_forward(model, data)
            forces.append(data.actuator_force.copy())
    return np.array(forces)


def why_no_friction(model: mujoco.MjModel) -> str | None:
    if is_disabled(model, mujoco.mjtDisableBit.mjDSBL_CONTACT, mujoco.mjtDisableBit.mjDSBL_CONSTRAINT):
        return "the model has contacts switched off, and a joint's frictionloss is not varied"
    if model.opt.enableflags & int(mujoco.mjtEnableBit.mjENBL_OVERRIDE):
        return 'the flag override="enable" replaces all friction by o_friction'
    in_pairs = (model.pair_dim > 1) & (model.pair_friction[:, 0] > mujoco.mjMINMU)
    in_flexes = (model.flex_contype | model.flex_conaffinity) != 0
    if in_pairs.any() or in_flexes.any() or any(_rubs(model, geom) for geom in range(model.ngeom)):
        return None
    return (
        "no two geoms of the model can touch with sliding friction, and a joint's frictionloss is not varied"
    )


def _rubs(model: mujoco.MjModel, geom: int) -> bool:
    """Whether a geom can touch another with friction, by MuJoCo's rules for selecting and mixing contacts."""
    bodies = model.geom_bodyid
    welds = model.body_weldid[bodies]
    parents = model.body_weldid[model.body_parentid[welds]]
    kinds, affinities = model.geom_contype, model.geom_conaffinity
    meets = ((kinds[geom] & affinities) | (affinities[geom] & kinds) != 0) & (welds != welds[geom])
    meets &= (model.body_treeid[bodies] >= 0) | (model.body_treeid[bodies[geom]] >= 0)
    if not is_disabled(model, mujoco.mjtDisableBit.mjDSBL_FILTERPARENT) and welds[geom]:
        meets &= (welds == 0) | ((parents != welds[geom]) & (welds != parents[geom]))
    signatures = (np.minimum(bodies, bodies[geom]) << 16) + np.maximum(bodies, bodies[geom])
    meets &= ~np.isin(signatures, model.exclude_signature)

    def mixed(values: np.ndarray, mix: np.ufunc) -> np.ndarray:
        rank = model.geom_priority - model.geom_priority[geom]
        return np.select([rank > 0, rank < 0], [values, values[geom]], mix(values, values[geom]))

    takes_most = model.opt.fricmix == mujoco.mjtFricMix.mjFRICMIX_MAX
    friction = mixed(model.geom_friction[:, 0], np.maximum if takes_most else np.minimum)
    return bool((meets & (mixed(model.geom_condim, np.maximum) > 1) & (friction > mujoco.mjMINMU)).any())
