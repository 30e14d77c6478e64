"""Lets tasks, problems, environments and snapshots open that earlier releases pickled."""

import importlib
import sys
import types
from typing import Any

# The modules that such pickles name, and where their contents are now.
_MOVED = {
    "task": "core.task",
    "jax_task": "core.jax_task",
    "mujoco_task": "core.mujoco_task",
    "problem": "problems.problem",
    "waypoints": "core.waypoints",
    "envs.member": "envs.vector",
    "core.twins": "core.derived_tasks",
    **{f"policies.{name}": f"envs.policies.{name}" for name in ("as_task", "forms", "policy", "problem")},
}
_RENAMED = {"gauged": "with_constraint_terms"}


def add_moved_modules() -> None:
    for old, new in _MOVED.items():
        module = importlib.import_module(f"cbo_envs.{new}")
        alias = sys.modules[f"cbo_envs.{old}"] = types.ModuleType(f"cbo_envs.{old}")
        vars(alias).update({name: value for name, value in vars(module).items() if not name.startswith("__")})
        vars(alias).update({was: vars(module)[now] for was, now in _RENAMED.items() if now in vars(module)})


def snapshot_pasts(generators: Any, trails: list[Any]) -> list[tuple[Any, int | None, Any]]:
    """Each environment's generator, seed and trail. Release 0.1 kept one generator with its seed, or a list of them."""
    seeded = [generators] if isinstance(generators, tuple) else [(one, None) for one in generators]
    return [(generator, seed, trail) for (generator, seed), trail in zip(seeded, trails, strict=True)]
