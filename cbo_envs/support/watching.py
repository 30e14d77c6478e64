"""Notices, in microseconds, when something has changed that a user's function may read.

JAX reads a function's globals, closures and attributes when it traces it, which each backend does at a time of its own.
"""

import argparse
import functools
import sys
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cbo_envs.support.fingerprints import names_in

MAX_OBJECTS = 20_000  # that are followed
MAX_NUMBERS = 1_000_000  # of an array, at each look. A larger one is sampled
_LIBRARIES = {*sys.stdlib_module_names, "jax", "jaxlib", "numpy", "scipy", "mujoco", "cbo_envs", "cbo_common"}
_PLAIN = (str, bytes, int, float, np.generic, types.NoneType)


class Watch:
    """What `functions` can reach by the names in their code, as it is now."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._slots: list[tuple[Callable[[], Any], Any]] = []  # how to look at a place, and what it held
        self._contents: list[tuple[Callable[[], Any], Any]] = []  # the same, compared by value
        self._kept: list[Any] = []  # the items of containers, so that no other object gets their ids
        self._seen: dict[int, Any] = {}
        self._names: set[str] = set()
        # Objects, and the attributes that were looked up on each.
        self._owners: list[tuple[Any, set[str]]] = []
        self._waiting = list(functions)
        while self._waiting and len(self._seen) < MAX_OBJECTS:
            value = self._waiting.pop()
            if not isinstance(value, _PLAIN) and id(value) not in self._seen:
                self._seen[id(value)] = value
                self._follow(value)
            if not self._waiting:  # a method may have brought new names
                for owner, done in self._owners:
                    for name in self._names - done:
                        self._follow_attribute(owner, name)
                    done |= self._names

    def has_changed(self) -> bool:
        return any(look() is not held for look, held in self._slots) or any(
            look() != held for look, held in self._contents
        )

    def covers(self, value: Any) -> bool:
        return id(value) in self._seen

    def forget_traces(self) -> None:
        """Make the jitted functions among them read their globals again."""
        for value in self._seen.values():
            if type(value).__name__ == "PjitFunction" and not _is_library(value):
                value.clear_cache()

    def _slot(self, look: Callable[[], Any]) -> None:
        self._slots.append((look, look()))
        self._waiting.append(look())

    def _content(self, look: Callable[[], Any]) -> None:
        self._contents.append((look, look()))

    def _follow(self, value: Any) -> None:
        if isinstance(value, np.ndarray):
            stride = -(-value.size // MAX_NUMBERS)
            self._content(value.tobytes if stride <= 1 else lambda: value.flat[::stride].tobytes())
        elif isinstance(value, dict | list | set | tuple):
            items = value.values if isinstance(value, dict) else value.__iter__
            if not isinstance(value, tuple):
                self._content(lambda: list(map(id, items())))
                self._kept += items()
            self._waiting += items()
        elif isinstance(value, types.MethodType):
            self._waiting += [value.__func__, value.__self__]
        elif isinstance(value, functools.partial):
            self._waiting += [value.func, value.args, value.keywords]
        elif isinstance(value, types.FunctionType):
            self._follow_function(value)
        elif (
            not _is_library(value)
            or isinstance(value, types.SimpleNamespace | argparse.Namespace)
            or _is_mujocos(value)
        ):
            self._names |= {"__call__", "__wrapped__"}
            self._owners.append((value, set()))

    def _follow_function(self, function: types.FunctionType) -> None:
        for cell in function.__closure__ or ():  # a library's too, as it may wrap a user's function
            self._slot(functools.partial(_held_by, cell))
        if not _is_library(function):
            names = names_in(function.__code__)
            self._names |= names
            self._waiting += [function.__defaults__, function.__kwdefaults__]
            for name in names & function.__globals__.keys():
                self._slot(functools.partial(function.__globals__.get, name))

    def _follow_attribute(self, owner: Any, name: str) -> None:
        """Without calling any of the user's code."""
        classes = owner.__mro__ if isinstance(owner, type) else type(owner).__mro__
        inherited: Any = next((vars(kind) for kind in classes if name in vars(kind)), {})
        found, own = inherited.get(name), getattr(owner, "__dict__", {})
        if name in own or inherited:
            self._slot(functools.partial(own.get, name))
        if isinstance(found, types.MemberDescriptorType):
            self._slot(functools.partial(getattr, owner, name, None))
        elif isinstance(found, property) and _is_mujocos(owner):
            if isinstance(value := getattr(owner, name), _PLAIN):
                self._content(functools.partial(getattr, owner, name))
            self._waiting.append(value)
        elif inherited:
            self._slot(functools.partial(inherited.get, name))
            self._waiting += [getattr(found, part, None) for part in ("fget", "__func__")]


def _held_by(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is assigned later
        return None


def _is_mujocos(value: Any) -> bool:
    return type(value).__module__ == "mujoco._structs"


def _is_library(value: Any) -> bool:
    module = (
        value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", "builtins")
    )
    return str(module).partition(".")[0] in _LIBRARIES and not str(module).startswith("cbo_envs.tasks.")
