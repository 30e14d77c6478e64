"""The robots that Gymnasium ships, for the tasks that use them."""

import re
from importlib import resources
from typing import Any

import mujoco

MARKER = {"rgba": [0.2, 0.75, 0.3, 0.5], "contype": 0, "conaffinity": 0}  # a green geom that touches nothing


def gymnasium_spec(file: str) -> mujoco.MjSpec:
    """A model from Gymnasium's package, with MuJoCo's recommended integrator and solver in place of its own."""
    text = resources.files("gymnasium").joinpath("envs", "mujoco", "assets", file).read_text()
    total = re.search(r'\ssettotalmass="([^"]*)"', text)  # a setting that MuJoCo will drop
    spec = mujoco.MjSpec.from_string(text.replace(total[0], "") if total else text)
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    spec.option.solver = mujoco.mjtSolver.mjSOL_NEWTON
    if total:
        scale = float(total[1]) / spec.compile().body_mass.sum()
        for geom in spec.geoms:
            geom.density *= scale
    return solve_exactly(spec)


def solve_exactly(spec: mujoco.MjSpec) -> mujoco.MjSpec:
    """Have C MuJoCo solve contacts to rounding. A balancing robot amplifies any difference between backends."""
    spec.option.iterations, spec.option.tolerance = 100, 1e-13
    return spec


def uprightness(quaternion: Any) -> Any:
    """The height of a frame's z axis: 1 when upright, −1 when upside down. The last axis holds w, x, y, z."""
    return 1 - 2 * (quaternion[..., 1] ** 2 + quaternion[..., 2] ** 2)
