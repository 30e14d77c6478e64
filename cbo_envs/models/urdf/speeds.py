"""A URDF's limits on speed, which MuJoCo has no place for."""

import os
from pathlib import Path

from cbo_envs.models.urdf import document


def urdf_speed_limits(path: str | os.PathLike[str]) -> dict[str, float]:
    """The `velocity` of each moving joint that states one, as `MujocoState.speed_excess` takes them."""
    try:
        limits = {
            joint.get("name", ""): float(limit.get("velocity", 0))
            for joint in document.read_robot(Path(path).expanduser()).findall("joint")
            if joint.get("type", "").strip().lower() in ("revolute", "continuous", "prismatic")
            for limit in joint.findall("limit")
        }
    except ValueError as error:
        raise ValueError(f"Cannot read the speed limits of {path}: {error}") from None
    return {name: limit for name, limit in limits.items() if 0 < limit < float("inf")}
