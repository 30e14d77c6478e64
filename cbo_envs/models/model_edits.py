"""Edits of a compiled model: noticing them, making them whole, and carrying them to another model."""

import ctypes
import operator
import re
from collections.abc import Iterable
from typing import Any

import mujoco
import numpy as np

from cbo_envs.support import mujoco_log

# By field: which of its numbers changed, and all of its values.
Edits = dict[str, tuple[np.ndarray, np.ndarray]]

# Large, and either for pictures alone or, by MuJoCo's manual, not to be edited.
_UNWATCHED = re.compile(r"_.*|(tex|skin|mesh|bvh|oct)_.*|name_.*")
_ALIGNMENT = 64  # of a model's arrays, in bytes


def settle(model: mujoco.MjModel) -> None:
    """Compute what follows from edited fields. Until then, MuJoCo ignores some edits that other backends see.

    Equalities keep the poses that they have, and muscles their strength.
    """
    kept = model.eq_data.copy(), model.actuator_acc0.copy()
    try:
        with mujoco_log.quiet():
            mujoco.mj_setConst(model, mujoco.MjData(model))
    except mujoco.FatalError as error:
        raise ValueError(
            f"MuJoCo cannot take this edit of a compiled model: {str(error).strip()}. Edit an MjSpec or the XML."
        ) from None
    model.eq_data[:], model.actuator_acc0[:] = kept


def _spans(arrays: Iterable[np.ndarray]) -> list[Any]:
    """Their memory in a few pieces, which are much quicker to read. MuJoCo packs a model into one buffer."""
    spans: list[list[int]] = []
    for start, size in sorted((array.ctypes.data, array.nbytes) for array in arrays):
        if spans and start - spans[-1][1] < _ALIGNMENT and start % _ALIGNMENT == 0:
            spans[-1][1] = max(spans[-1][1], start + size)
        else:
            spans.append([start, start + size])
    return [(ctypes.c_char * (end - start)).from_address(start) for start, end in spans]


class ModelWatch:
    """A model's fields and options as they are now."""

    def __init__(self, model: mujoco.MjModel) -> None:
        fields = {name: getattr(model, name) for name in dir(model) if not _UNWATCHED.fullmatch(name)}
        fields |= {f"opt.{name}": getattr(model.opt, name) for name in dir(model.opt) if name[0] != "_"}
        arrays = {
            name: value for name, value in fields.items() if isinstance(value, np.ndarray) and value.size
        }
        options = [name for name in fields if name.startswith("opt.") and np.isscalar(fields[name])]
        self._model, self._spans = model, _spans(arrays.values())
        self._opt = model.opt
        self._options = operator.attrgetter(*(name.removeprefix("opt.") for name in options))
        self._values = {name: np.array(fields[name]) for name in (*arrays, *options)}
        self._held = self._look()

    def _look(self) -> tuple[bytes, Any]:
        return b"".join(self._spans), self._options(self._opt)

    def has_changed(self) -> bool:
        return self._look() != self._held

    def edits(self) -> Edits:
        now = {name: np.array(operator.attrgetter(name)(self._model)) for name in self._values}
        return {
            name: (now[name] != old, now[name])
            for name, old in self._values.items()
            if now[name].tobytes() != old.tobytes()
        }

    def accept_edits(self, *, is_shared: bool) -> None:
        """`settle` the edits of a task's model, or undo them and say why."""
        try:
            edited = self.edits()
            if "opt.timestep" in edited:
                raise ValueError("A task sets its model's time step. Pass max_timestep.")
            if is_shared:
                raise ValueError(
                    f"task.model.{next(iter(edited))} was edited, but other problems and environments share this task. "
                    "Edit the model of `own = copy.copy(task)`, and pass that task to make_problem, or as task= to "
                    "gym.make."
                )
            settle(self._model)
        except ValueError as error:
            apply(
                self._model,
                {name: (changed, self._values[name]) for name, (changed, _) in self.edits().items()},
            )
            raise ValueError(f"{error} The edit has been undone.") from None


def apply(model: mujoco.MjModel, edits: Edits) -> None:
    for name, (changed, values) in edits.items():
        own = operator.attrgetter(name)(model)
        if np.shape(own) != values.shape:
            raise ValueError(f"task.model.{name} was edited, and does not fit the model of these options.")
        if values.ndim:
            own[changed] = values[changed]
        else:
            setattr(model.opt, name.removeprefix("opt."), values.item())
