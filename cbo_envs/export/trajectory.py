"""A sampled motion, and its CSV and NPZ files. docs/export.md describes both."""

import csv
import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from cbo_common import checks
from cbo_common.files import replacing

FORMAT = 1
SUFFIXES = (".csv", ".npz")


def suffix_of(path: str | os.PathLike[str]) -> str:
    return checks.choice("trajectory format", Path(path).suffix.lower(), SUFFIXES)


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """A motion, one row for each time. `trajectory["qpos"]` is a channel, `trajectory["qpos.knee"]` a column.

    Attributes:
        time: `(rows,)`, in seconds.
        timestep: the physics step that made it.
        channels: arrays `(rows, ...)`, such as `qpos`, `qvel`, `ctrl` and `cost`.
        names: for each channel, the name of each number in a row.
        extras: arrays of any shape, which only NPZ files hold.
    """

    time: np.ndarray
    timestep: float
    channels: dict[str, np.ndarray]
    names: dict[str, list[str]]
    extras: dict[str, np.ndarray]

    def __getitem__(self, name: str) -> np.ndarray:
        found = self.channels | self.columns()
        return found[checks.choice("channel or column", name, found)]

    def columns(self) -> dict[str, np.ndarray]:
        """The table, as `pandas.DataFrame` takes it."""
        columns = {"time": self.time}
        for channel, values in self.channels.items():
            flat = values.reshape(len(self.time), -1).T
            columns |= {
                f"{channel}.{name}": column for name, column in zip(self.names[channel], flat, strict=True)
            }
        return columns

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv or an .npz. A file that is there is replaced whole, or left as it was."""
        write = self._write_csv if suffix_of(path) == ".csv" else self._write_npz
        with replacing(Path(path).expanduser()) as partial:
            write(partial)

    def _write_csv(self, path: Path) -> None:
        if "feedback_gain" in self.extras:
            raise ValueError("Gains need a row for each physics step. Leave out the rate, or write an .npz.")
        # Constants are columns, as a comment line above the header would stop most readers.
        columns, constants = self.columns(), {}
        for gain in ("servo_kp", "servo_kd"):
            for joint, value in zip(
                *(self.extras.get(key, ()) for key in ("servo_joints", gain)), strict=True
            ):
                constants[f"{gain}.{joint}"] = float(value)
        constants |= {"timestep": self.timestep, "format": FORMAT}
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow([*columns, *constants])
            for row in np.column_stack(list(columns.values())):
                writer.writerow([*row.tolist(), *constants.values()])

    def _write_npz(self, path: Path) -> None:
        arrays: dict[str, Any] = {"format": FORMAT, "timestep": self.timestep, "time": self.time}
        arrays |= {f"{channel}_names": np.array(names, str) for channel, names in self.names.items()}
        arrays |= self.channels | self.extras
        np.savez_compressed(path, **arrays)
