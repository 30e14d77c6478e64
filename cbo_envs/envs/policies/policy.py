"""A policy with its parameters, and its file. docs/environments/README.md describes the format."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_common.files import replacing
from cbo_common.npz import open_npz
from cbo_envs.envs.policies.forms import Function, Layers

FORMAT = 1
MAX_BYTES = 100_000_000


class Units(NamedTuple):
    """Layers get `(observation - mean) / scale`, and their output `y` becomes `clip(center + reach * y, low, high)`.

    A user's function gets the same, and its output is only clipped.
    """

    mean: np.ndarray
    scale: np.ndarray
    center: np.ndarray
    reach: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def controls(
        self, form: Layers | Function, parameters: np.ndarray, observations: np.ndarray
    ) -> np.ndarray:
        outputs = form(parameters, (observations - self.mean) / self.scale)
        return np.minimum(np.maximum(self.center + self.reach * outputs, self.low), self.high)


@dataclasses.dataclass(frozen=True, eq=False)
class ObservationPolicy:
    """From what an environment shows to its action.

    Attributes:
        cost: the mean over starts that the search did not use, if a search found it.
        record: what else that search noted, such as its `episodes`. With it, `find_policy` can go on.
    """

    form: Layers | Function = dataclasses.field(repr=False)
    parameters: np.ndarray = dataclasses.field(repr=False)
    units: Units = dataclasses.field(repr=False)
    cost: float | None = None
    record: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)

    def act(self, observation: ArrayLike) -> np.ndarray:
        """For one observation, or a batch."""
        given, size = checks.real_array("observation", observation), len(self.units.mean)
        batch = checks.finite_array("observation", given, (size,) if given.ndim < 2 else (-1, size)).reshape(
            -1, size
        )
        controls = self.units.controls(self.form, np.tile(self.parameters, (len(batch), 1)), batch)
        return controls if given.ndim == 2 else controls[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        checks.choice("policy format", Path(path).suffix.lower(), (".npz",))
        arrays: dict[str, Any] = {"format": FORMAT, "parameters": self.parameters, **self.units._asdict()}
        arrays |= {f"record_{name}": value for name, value in self.record.items()}
        arrays["cost"] = np.nan if self.cost is None else self.cost
        for index, matrix in enumerate(
            self.form.matrices(self.parameters) if isinstance(self.form, Layers) else ()
        ):
            arrays |= {f"weights_{index}": matrix[:, :-1], f"bias_{index}": matrix[:, -1]}
        with replacing(Path(path).expanduser()) as partial:
            np.savez(partial, **arrays)


def load_policy(
    path: str | os.PathLike[str], function: Any = None, parameters: Any = None
) -> ObservationPolicy:
    """What `save` wrote. A policy that is your own `function` needs that again, and `parameters` of its shapes."""
    path = Path(path).expanduser()
    try:
        with open_npz(path, MAX_BYTES) as file:
            stored = dict(file)
        if stored["format"] > FORMAT:
            raise ValueError(f"it has format {stored['format']}, of a later release.")
        units = _stored_units(stored)
        form: Layers | Function
        if any(key.startswith(("weights_", "bias_")) for key in stored):
            form, flat = _stored_layers(stored, units)
        elif function is None:
            raise ValueError(
                "it is the parameters of a function. Pass that function, and parameters of its shapes."
            )
        else:
            form = Function(function, parameters)
            flat = checks.finite_array("its parameters", stored["parameters"], form.x0.shape)
        if not np.array_equal(flat, stored.get("parameters", ())):  # no search has seen these layers
            return ObservationPolicy(form, flat, units)
        cost = float(stored["cost"])
    except (ValueError, KeyError) as error:
        cause = f"it lacks {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a policy that can be used: {cause}") from None
    record = {
        key.removeprefix("record_"): value for key, value in stored.items() if key.startswith("record_")
    }
    return ObservationPolicy(form, flat, units, None if np.isnan(cost) else cost, record)


def _stored_units(stored: dict[str, np.ndarray]) -> Units:
    inputs, outputs = (stored["mean"].size,), (stored["center"].size,)
    shapes = {"mean": inputs, "scale": inputs, "center": outputs, "reach": outputs}
    finite = [checks.finite_array(f"its {name}", stored[name], shape) for name, shape in shapes.items()]
    low, high = (np.broadcast_to(stored[name], outputs) for name in ("low", "high"))
    if not (stored["scale"].all() and (low <= high).all()):
        raise ValueError("its scale holds a 0, or its low is not below its high.")
    return Units._make([*finite, low, high])


def _stored_layers(stored: dict[str, np.ndarray], units: Units) -> tuple[Layers, np.ndarray]:
    """The form and its parameters, from the arrays `weights_k` and `bias_k`."""
    count = math.ceil(sum(key.startswith(("weights_", "bias_")) for key in stored) / 2)
    hidden = [stored[f"bias_{index}"].size for index in range(count - 1)]
    form = Layers(len(units.mean), hidden, len(units.center))
    flat = np.zeros_like(form.x0)
    for index, matrix in enumerate(form.matrices(flat)):  # views of `flat`
        for name, part in ((f"weights_{index}", matrix[:, :-1]), (f"bias_{index}", matrix[:, -1])):
            part[:] = checks.finite_array(f"its {name}", stored[name], part.shape)
    return form, flat
