"""The way to MJX's private parts. A release that has moved one raises `NotImplementedError`, which names it."""

import importlib
import inspect
import types
from collections.abc import Mapping
from typing import Any

from cbo_envs.support.fingerprints import names_in
from cbo_envs.support.runtime import import_mjx


def private(path: str) -> Any:
    """Such as "forward.fwd_position"."""
    import_mjx()
    module, name = path.split(".")
    try:
        return getattr(importlib.import_module(f"mujoco.mjx._src.{module}"), name)
    except (ImportError, AttributeError) as error:
        raise NotImplementedError(f"this release of MJX has no {path}") from error


def calling(path: str, replacements: Mapping[str, Any]) -> Any:
    """A copy of a private function, in which some names or `module.name`s mean something else. MJX is untouched."""
    plain = inspect.unwrap(private(path))
    scope, used = dict(plain.__globals__), names_in(plain.__code__)
    for dotted, replacement in replacements.items():
        first, _, attribute = dotted.partition(".")
        if first not in scope or not used.issuperset(dotted.split(".")):
            raise NotImplementedError(f"in this release of MJX, {path} does not use {dotted}")
        if attribute:
            scope[first] = types.SimpleNamespace(**vars(scope[first]) | {attribute: replacement})
        else:
            scope[first] = replacement
    return types.FunctionType(plain.__code__, scope, argdefs=plain.__defaults__)
