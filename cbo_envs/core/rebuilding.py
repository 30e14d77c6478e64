"""How a task is made again from its constructor's arguments, and how it notices edits of what it was made from."""

import abc
import copy
import inspect
from typing import Any, Self

import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.support.watching import Watch


class _TaskType(abc.ABCMeta):
    def __call__(cls: Any, *args: Any, **kwargs: Any) -> Any:
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
        own, task = [parameter.name for parameter in parameters], cls.__new__(cls)
        task._arguments = dict(zip(own, args, strict=False)) | kwargs  # for `replace` and pickling
        added = {}
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            for name in kwargs:
                checks.choice("task option", name, dict.fromkeys([*own, *cls.common_options]))
            added = {name: kwargs.pop(name) for name in list(kwargs) if name not in own}
        task.__init__(*args, **kwargs)
        if added:
            task._set_common(**added)
        task._finish()  # after a subclass's constructor too
        return task


class Rebuildable(metaclass=_TaskType):
    """The base of `Task`."""

    name: str
    common_options: tuple[str, ...]  # every task takes these, whether or not its own constructor does
    revision = 0  # counts the edits. What was compiled for another revision is out of date
    _arguments: dict[str, Any]
    _watch: Watch | None = None
    _last_computations: dict[str, str] | None = None
    _reads_have_changed = False

    @abc.abstractmethod
    def _functions(self) -> list[Any]:
        """Those that backends trace."""

    @abc.abstractmethod
    def _computations(self) -> dict[str, str]:
        """A hash of what each of the user's functions computes now."""

    def _finish(self) -> None:
        """Copy the arguments, so that a later edit of one does not make `replace` differ from this task."""
        self._watch = Watch(self._functions())
        self._arguments = _own_copy(self._arguments, self._watch)

    def refresh(self, *, trace: bool = False) -> int:
        """Take up any edits, and return the `revision`. With `trace` it misses none, but takes milliseconds."""
        if self._watch is None:
            return self.revision
        if has_changed := self._watch.has_changed():
            self._watch.forget_traces()
        if trace or has_changed:
            self._compare_computations(has_changed)
        return self.revision

    def _compare_computations(self, suspect: bool) -> dict[str, str]:
        """The `_computations`. Other ones than last time count as an edit, and so do the first if one is `suspect`."""
        before, now = self._last_computations, self._computations()
        if now != before and (suspect or before is not None):
            self.revision, self._reads_have_changed = self.revision + 1, True
        self._last_computations = now
        if self._watch is not None:
            self._watch = Watch(self._functions())
        return now

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments, defaults included."""
        parameters = inspect.signature(type(self).__init__).parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty} | self._arguments

    def replace(self, **options: Any) -> Self:
        """The same task with some options changed."""
        if not options:
            return self
        edits = self._edits_to_repeat()
        return rebuilt(type(self), self._arguments | options, {} if "model" in options else edits)

    def _edits_to_repeat(self) -> dict[str, Any]:
        """The `_edits`. It refuses if a task with the same arguments and those edits would compute other costs."""
        self.refresh()
        edits = self._edits()
        if self._reads_have_changed:
            if rebuilt(type(self), self._arguments, edits)._computations() != self._last_computations:
                raise ValueError(
                    f"An attribute of the task {self.name!r} that its costs read was edited, so a copy or a variant "
                    "would differ from it. Make the task again, with the new value as an option."
                )
            self._reads_have_changed = False
        return edits

    def _edits(self) -> dict[str, Any]:
        """Those of its model since it was made."""
        return {}

    def _repeat(self, edits: dict[str, Any]) -> None:
        """Make the edits that another task's `_edits` gave."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def rebuilt(cls: type[Rebuildable], arguments: dict[str, Any], edits: dict[str, Any] | None = None) -> Any:
    task = cls(**arguments)
    task._repeat(edits or {})
    return task


def _own_copy(value: Any, watch: Watch) -> Any:
    """A copy of data, unless the task's functions read that very object, and so follow its edits."""
    if watch.covers(value):
        return value
    if type(value) is dict:
        return {key: _own_copy(item, watch) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_own_copy(item, watch) for item in value)
    if isinstance(value, mujoco.MjSpec):
        return value.copy()
    return copy.copy(value) if isinstance(value, np.ndarray | mujoco.MjModel) else value
