"""Resume for every optimizer and strategy: a search is run again, and reads its costs from a journal.

Searches are deterministic, so the costs decide everything. No physics is repeated but that of frozen knots.
A resumed search equals an unbroken one wherever the physics repeats its results. MuJoCo Warp on a GPU does not.
"""

import dataclasses
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

import cbo_opt

FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Past:
    """How far a stored search had come."""

    knots_played: int
    best_x: np.ndarray
    history: np.ndarray


class Journal:
    """The costs of every batch, each with a checksum of the plans that they belong to.

    Args:
        arguments: what decides the search, as text by name. A checkpoint with others is refused.
    """

    def __init__(self, arguments: Mapping[str, str]) -> None:
        self._arguments = dict(arguments)
        self._entries: list[tuple[int, np.ndarray]] = []
        self._position = 0
        self._past: Past | None = None

    @property
    def has_past(self) -> bool:
        """Whether the search has yet to catch up with a checkpoint."""
        return self._past is not None

    def load(self, checkpoint: Mapping[str, Any], shape: tuple[int, int]) -> None:
        try:
            if (version := int(checkpoint["format"])) > FORMAT:
                raise ValueError(f"it has format {version}, and this release reads up to {FORMAT}")
            stored = {str(name): str(value) for name, value in checkpoint["arguments"]}
            changed = [name for name, value in stored.items() if self._arguments.get(name, value) != value]
            if changed:
                raise ValueError(f"it was made with another {' and '.join(changed)}")
            costs = np.split(np.asarray(checkpoint["costs"], float), np.cumsum(checkpoint["sizes"]))[:-1]
            self._entries = list(zip(checkpoint["checksums"].tolist(), costs, strict=True))
            best_x = np.asarray(checkpoint["best_x"], float).reshape(shape)
            history = np.asarray(checkpoint["history"], cbo_opt.HISTORY)
            self._past = Past(int(checkpoint["knots_played"]), best_x, history)
        except (KeyError, TypeError, IndexError, AttributeError) as error:
            raise ValueError(f"resume is not a checkpoint of plan, or is damaged: {error!r}.") from None
        except ValueError as error:
            raise ValueError(f"This checkpoint cannot be resumed: {error}.") from None

    def replay(self, batch: np.ndarray) -> np.ndarray | None:
        """The stored costs, if this batch is the next in the journal."""
        if self._position == len(self._entries):
            return None
        checksum, costs = self._entries[self._position]
        if checksum != _checksum(batch) or len(costs) != len(batch):
            return None
        self._position += 1
        return costs

    def close_past(self) -> Past:
        """Drop whatever was not replayed."""
        assert self._past is not None
        if self._position < len(self._entries):
            warnings.warn(
                "This checkpoint comes from another kind of CPU, another release or a GPU, so the search cannot "
                "go on bit for bit. It keeps the best plan, and spends what is left of the budget.",
                stacklevel=2,
            )
        del self._entries[self._position :]
        past, self._past = self._past, None
        return past

    def write(self, batch: np.ndarray, costs: np.ndarray) -> None:
        self._entries.append((_checksum(batch), costs))
        self._position += 1

    def checkpoint(self, knots_played: int, best_x: np.ndarray, history: np.ndarray) -> dict[str, np.ndarray]:
        past = self._past or Past(knots_played, best_x, history)
        return {
            "format": np.array(FORMAT),
            "arguments": np.array(list(self._arguments.items())),
            "checksums": np.array([checksum for checksum, _ in self._entries], np.uint32),
            "sizes": np.array([len(costs) for _, costs in self._entries], np.int64),
            "costs": np.concatenate([np.zeros(0), *(costs for _, costs in self._entries)]),
            "knots_played": np.array(past.knots_played),
            "best_x": past.best_x.copy(),
            "history": past.history,
        }


def was_made_with(checkpoint: Any, argument: str, value: Any) -> bool:
    """False for what is no checkpoint."""
    stored = checkpoint.get("arguments", ()) if isinstance(checkpoint, Mapping) else ()
    return [argument, str(value)] in np.atleast_2d(stored).tolist()


def _checksum(batch: np.ndarray) -> int:
    """Of the first and last plan. Any drift in a search shows in them."""
    return zlib.crc32(batch[[0, -1]].astype(float).tobytes())
