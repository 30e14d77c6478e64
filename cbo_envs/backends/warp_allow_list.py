"""Which models Warp runs as C MuJoCo does. It must know every field that is set, and every value that one has.

Two differences are accepted, as nearly every real robot has them. Warp picks other contact points between boxes and
meshes, and a solver that is cut short stops at a slightly different place.
"""

from collections.abc import Iterator
from importlib import metadata

import mujoco

import cbo_sim
from cbo_envs.backends.mjx import allow_list as of_mjx
from cbo_envs.core.mujoco_task import MujocoTask

KNOWN_FIELDS = of_mjx.KNOWN_FIELDS + " actuator_actearly"


def check(task: MujocoTask) -> None:
    """Raises `NotImplementedError`, as Warp does."""
    model = task.model
    if release := cbo_sim.unknown_release(metadata.version("mujoco-mjx")):
        raise NotImplementedError(f"it has {release}")
    reasons = [
        *cbo_sim.unknown_values(model, of_mjx.KNOWN_VALUES, of_mjx.KNOWN_FLAGS),
        *of_mjx.combinations(model),
    ]
    reasons += [
        *of_mjx.unknown_sensors(task, of_mjx.KNOWN_SENSORS),
        *cbo_sim.unknown_fields(model, KNOWN_FIELDS),
    ]
    reasons += _odd_impedances(model)
    if reasons:
        raise NotImplementedError(f"it has {cbo_sim.UnsupportedError(reasons)}")


def _odd_impedances(model: mujoco.MjModel) -> Iterator[str]:
    for field in of_mjx.SOLREFS.replace("solref", "solimp").split():
        first, last, width = getattr(model, field)[:, :3].T
        if (is_odd := (first > last) | ((width <= mujoco.mjMINVAL) & (first != last))).any():
            which = cbo_sim.element_name(model, field, int(is_odd.argmax()))
            yield f"a solimp that falls with depth, or has no width{which}"
