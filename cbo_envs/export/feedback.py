"""The channels in which exports hold feedback. docs/export.md describes them."""

from typing import Protocol

import mujoco
import numpy as np

from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.export import channels


class Stabilized(Protocol):
    """What `cbo_plan.stabilize` returns, as far as an export needs it."""

    @property
    def plan(self) -> np.ndarray: ...

    @property
    def feedback(self) -> LinearFeedback: ...


def feedback_channels(
    model: mujoco.MjModel, feedback: LinearFeedback
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """Its arrays as `feedback_gain` and so on, and the name of each number in their rows."""
    sizes = {"qpos": model.nq, "qvel": model.nv, "act": model.na, "ctrl": model.nu}
    names = {field: channels.mujoco_names(model, field, size) for field, size in sizes.items()}
    errors = [f"{kind}.{name}" for kind in ("pos", "vel") for name in names["qvel"]]
    errors += [f"act.{name}" for name in names["act"]]
    names |= {"drift": errors, "low": names["ctrl"], "high": names["ctrl"]}
    names["gain"] = [f"{control}.{error}" for control in names["ctrl"] for error in errors]
    return (
        {f"feedback_{field}": getattr(feedback, field) for field in names},
        {f"feedback_{field}": own for field, own in names.items()},
    )
