"""What an optimizer's checkpoint holds, and under which keys. `storage` puts that into a file."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from cbo_opt.checkpoints import storage
from cbo_opt.support import limits
from cbo_opt.support.ranking import Penalty

HISTORY = np.dtype(
    [("evaluations", np.int64)] + [(name, float) for name in ("seconds", "best_cost", "mean_cost", "spread")]
)
PROGRESS = ("best_x", "best_cost", "best_violation", "evaluations", "iterations")  # attributes of `Optimizer`


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    arguments: dict[str, Any]  # of `make`
    settings: dict[str, Any]  # the method's own
    progress: dict[str, Any]  # by the names in `PROGRESS`
    penalty: Penalty
    asked: bool  # whether a batch waits for its costs
    history: np.ndarray
    shifted: dict[str, Any] | None  # what the engine last restarted from, in `Optimizer.shift`
    engine: Any

    def write(self, path: str | os.PathLike[str]) -> None:
        storage.write(
            path,
            {
                "arguments": self.arguments,
                "settings": self.settings,
                "progress": self.progress,
                "worst_feasible": self.penalty.worst,
                "violation_unit": self.penalty.unit,
                "asked": self.asked,
                "history": self.history,
                "shifted": self.shifted,
                "engine": self.engine,
            },
        )

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Checkpoint":
        """From what `storage.read` gives, in any format so far."""
        history, shifted = tree["history"], tree.get("shifted")
        if (history.dtype, history.ndim) != (HISTORY, 1):
            raise ValueError("its history is not a table of batches")
        if shifted:
            shapes = {shifted["x0"].shape, shifted["sigma0"].shape, shifted["points"].shape[1:]}
            if shapes != {(np.size(tree["arguments"]["x0"]),)}:
                raise ValueError("its shifted population does not fit the settings")
        return cls(
            arguments=tree["arguments"],
            settings=tree["settings"],
            progress={name: tree["progress"][name] for name in PROGRESS},
            penalty=Penalty(tree["worst_feasible"], tree.get("violation_unit", 1.0)),  # format 1 has no unit
            asked=tree["asked"],
            history=history,
            shifted=shifted,
            engine=tree["engine"],
        )


@contextlib.contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """While a checkpoint's content is used, errors name its file."""
    try:
        yield
    except limits.TooLarge as error:
        raise limits.TooLarge(f"{os.fspath(path)} holds too large a search: {error}") from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: {error}") from error
