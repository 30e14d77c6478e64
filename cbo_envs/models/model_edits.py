"""Edits of a compiled model: noticing them, making them whole, and carrying them to another model."""

import operator
import re
from typing import Any

import mujoco
import numpy as np

from cbo_envs.support import mujoco_log

Edits = dict[
    str, tuple[np.ndarray, np.ndarray]
]  # by field: which of its numbers changed, and all of its values

# Large, and either for pictures alone or, by MuJoCo's manual, not to be edited.
_UNWATCHED = re.compile(r"_.*|(tex|skin|mesh|bvh|oct)_.*|name_.*")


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


class ModelWatch:
    """A model's fields and options as they are now."""

    def __init__(self, model: mujoco.MjModel) -> None:
        fields = {name: getattr(model, name) for name in dir(model) if not _UNWATCHED.fullmatch(name)}
        fields |= {f"opt.{name}": getattr(model.opt, name) for name in dir(model.opt) if name[0] != "_"}
        arrays = {
            name: value for name, value in fields.items() if isinstance(value, np.ndarray) and value.size
        }
        options = [name for name in fields if name.startswith("opt.") and np.isscalar(fields[name])]
        self._model, self._arrays, self._options = model, list(arrays.values()), operator.attrgetter(*options)
        self._values = {name: np.array(fields[name]) for name in (*arrays, *options)}
        self._held = self._look()

    def _look(self) -> tuple[bytes, Any]:
        return b"".join(self._arrays), self._options(self._model)  # type: ignore[arg-type]

    def has_changed(self) -> bool:
        return self._look() != self._held

    def edits(self) -> Edits:
        now = {name: np.array(operator.attrgetter(name)(self._model)) for name in self._values}
        return {
            name: (now[name] != old, now[name])
            for name, old in self._values.items()
            if now[name].tobytes() != old.tobytes()
        }

    def undo(self) -> None:
        apply(
            self._model, {name: (changed, self._values[name]) for name, (changed, _) in self.edits().items()}
        )


def apply(model: mujoco.MjModel, edits: Edits) -> None:
    for name, (changed, values) in edits.items():
        own = operator.attrgetter(name)(model)
        if np.shape(own) != values.shape:
            raise ValueError(f"task.model.{name} was edited, and does not fit the model of these options.")
        if values.ndim:
            own[changed] = values[changed]
        else:
            setattr(model.opt, name.removeprefix("opt."), values.item())
