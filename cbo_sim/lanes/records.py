"""Records: structs that NumPy fills and the kernel reads through raw pointers.

A record is a class with annotated fields:

    count: int                      a 64-bit integer
    seconds: float                  a 64-bit float
    axis: Vec3 = shared(3)          the same numbers for every lane
    mass: Real = per_model()        numbers of the model, which may differ between lanes
    pos: Vec3 = per_lane(3)         what the kernel computes, for each lane
    links: Table[Link]              a pointer to records, or to `int`s or `float`s

The kernel checks no bounds. So an `int` that indexes a table is declared with `index_of("links")`, and is
checked when the tables are made.
"""

import dataclasses
import functools
import typing
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np

from cbo_sim.lanes.target import Target

# Tensors whose every element has one value for each lane. They exist only in compiled code.
Lanes: TypeAlias = Any  # of any shape
Real: TypeAlias = Any
Mask: TypeAlias = Any
Vec3: TypeAlias = Any
Quat: TypeAlias = Any  # (w, x, y, z)
Mat3: TypeAlias = Any
Spatial: TypeAlias = Any  # (angular, linear), in world axes
Symmetric: TypeAlias = Any  # the upper triangle, row by row

Item = TypeVar("Item")


class Table(Generic[Item]):
    """A pointer. Indexing works in compiled code only."""

    if typing.TYPE_CHECKING:

        def __getitem__(self, index: int) -> Item: ...
        def __setitem__(self, index: int, value: Item) -> None: ...


class Record:
    """In compiled code, a pointer to one record. `record[k]` is the k-th after it in its table."""

    if typing.TYPE_CHECKING:

        def __getitem__(self, offset: int) -> Self: ...


@dataclasses.dataclass(frozen=True)
class Field:
    kind: str  # shared, per_model, per_lane, int, float or table
    shape: tuple[int, ...] = ()
    item: Any = None  # what a table holds
    indexes: str = ""  # the table that an int indexes
    is_end: bool = False
    optional: bool = False

    @property
    def has_lanes(self) -> bool:
        return self.kind in ("per_model", "per_lane")


def shared(*shape: int) -> Any:
    return Field("shared", shape)


def per_model(*shape: int) -> Any:
    return Field("per_model", shape)


def per_lane(*shape: int) -> Any:
    return Field("per_lane", shape)


def index_of(table: str, *, optional: bool = False) -> Any:
    """An index into `table`. If it is `optional`, −1 stands for none."""
    return Field("int", indexes=table, optional=optional)


def bound_of(table: str) -> Any:
    """Either end of a half-open range in `table`."""
    return Field("int", indexes=table, is_end=True)


@functools.cache
def fields(record: type) -> dict[str, Field]:
    found = {}
    for name, annotation in typing.get_type_hints(record).items():
        if isinstance(declared := getattr(record, name, None), Field):
            found[name] = declared
        elif typing.get_origin(annotation) is Table:
            found[name] = Field("table", item=typing.get_args(annotation)[0])
        else:
            found[name] = Field({int: "int", float: "float"}[annotation])
    return found


@functools.cache
def layout(record: type, target: Target) -> np.dtype:
    """The record in the kernel's memory: whole vectors first, so that each is aligned."""
    declared = fields(record)
    names = sorted(declared, key=lambda name: not declared[name].has_lanes)
    formats = [_format(declared[name], target) for name in names]
    ends = np.cumsum([0] + [_round_up(form.itemsize, 8) for form in formats]).tolist()
    alignment = target.vector_bytes if declared[names[0]].has_lanes else 8
    size = _round_up(ends[-1], alignment)
    return np.dtype({"names": names, "formats": formats, "offsets": ends[:-1], "itemsize": size})


def _format(field: Field, target: Target) -> np.dtype:
    if field.has_lanes:
        return np.dtype((target.real, (*field.shape, target.lanes)))
    if field.kind == "shared":
        return np.dtype((target.real, field.shape))
    return np.dtype(np.float64 if field.kind == "float" else np.int64)


def _round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def blank(record: type, count: int) -> np.ndarray:
    """Zeroed records with only the fields that a model sets, in float64 and without lanes."""
    formats = [
        (name, np.int64 if field.kind == "int" else np.float64, field.shape)
        for name, field in fields(record).items()
        if field.kind not in ("per_lane", "table")
    ]
    return np.zeros(count, formats)


def allocate(dtype: np.dtype, count: int) -> np.ndarray:
    """Zeroed memory on a 64-byte boundary. The system hands out its pages only once they are written."""
    size = count * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype)


def address(array: np.ndarray) -> int:
    return array.ctypes.data


def instantiate(record: type, values: np.ndarray, target: Target) -> np.ndarray:
    """Records for the kernel, from those of `blank`."""
    table = allocate(layout(record, target), len(values))
    for name in values.dtype.names or ():
        if values[name].any():
            table[name] = values[name][..., None] if fields(record)[name].has_lanes else values[name]
    return table


def check_indices(record: type, values: np.ndarray, sizes: dict[str, int]) -> None:
    for name, field in fields(record).items():
        if field.indexes:
            lowest = -1 if field.optional else 0
            highest = sizes[field.indexes] if field.is_end else sizes[field.indexes] - 1
            if ((values[name] < lowest) | (values[name] > highest)).any():
                raise IndexError(f"{record.__name__}.{name} points outside the table {field.indexes!r}.")
