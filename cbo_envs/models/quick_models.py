"""Quicker physics for a search. `cbo_plan/search/physics.py` has the trial of whether it is near enough."""

import copy

import mujoco


def quick_model(model: mujoco.MjModel, timestep: float | None = None) -> mujoco.MjModel:
    """A copy that the SIMD lanes can step.

    It has MuJoCo's default solver in place of one that is cut short, of another kind, or followed by noslip. With a
    longer `timestep` it gets the integrator implicitfast, which keeps stiff servos stable there.
    """
    model, defaults = copy.copy(model), mujoco.MjOption()
    for name in ("solver", "iterations", "ls_iterations", "tolerance", "noslip_iterations"):
        setattr(model.opt, name, getattr(defaults, name))
    if timestep is not None:
        model.opt.timestep = timestep
        model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    return model
