"""Imports users' tasks. Each command reads them afresh, so that an edit is seen within one process too."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import importlib.util
import logging
import re
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from cbo_bench import packages
from cbo_common.checks import unknown
from cbo_common.files import printable
from cbo_envs import PolicyProblem, Task
from cbo_envs.envs.policies.as_task import ParameterTask

_LOG = logging.getLogger("cbo_bench")
_NOT_UTF8 = r"[\udc80-\udcff]"  # how Python holds such bytes of a path
_NEVER_RELOADED = ("__main__", "__mp_main__", *packages.FOLDERS)


@dataclasses.dataclass(frozen=True)
class _Seen:
    """One of the user's modules, as it was when a task was last imported."""

    module: ModuleType
    source_hash: str
    # Its globals, if a task's import brought it in. None if the user's own program did.
    values: dict[str, Any] | None

    @property
    def was_edited(self) -> bool:
        return _file_hash(self.module) != self.source_hash

    @property
    def is_only_the_tasks(self) -> bool:
        """Whether the program has left it alone. Then nothing is lost by running it again."""
        now = vars(self.module)
        return self.values is not None and all(now.get(name) is value for name, value in self.values.items())


_seen: dict[str, _Seen] = {}


def forget() -> None:
    """Have each task imported again when it is next asked for. Until then, an edit changes nothing."""
    load.cache_clear()
    _module.cache_clear()


def imported_modules() -> dict[str, ModuleType]:
    """The task files that have been run, and the user's modules that tasks brought in."""
    files = {name: module for name, module in sys.modules.copy().items() if name.startswith("cbo_task_")}
    return files | {name: seen.module for name, seen in _seen.items() if seen.values is not None}


@functools.cache
def load(source: str, attribute: str) -> Task:
    """The task `attribute` of a file or a module. This runs the user's code."""
    module = _module(source)
    if not hasattr(module, attribute):
        tasks = [key for key, value in vars(module).items() if isinstance(value, Task)]
        raise unknown(f"task in {source}:", attribute, tasks)
    task = getattr(module, attribute)
    if callable(task):
        with _importing_beside(source, f"Calling {source}:{attribute}"):
            task = task()
    if isinstance(task, PolicyProblem):
        return _as_task(task)
    if not isinstance(task, Task):
        raise ValueError(
            f"{source}:{attribute} must be a MujocoTask, a JaxTask or a function that returns one, "
            f"or a PolicyProblem, got {task!r:.60}."
        )
    return task


_as_task = functools.lru_cache(maxsize=8)(ParameterTask)


@functools.cache
def _module(source: str) -> ModuleType:
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise FileNotFoundError(f"No task file at {source}.")
    with _stale_modules_set_aside(), _importing_beside(source, f"Importing {source}"):
        _LOG.info(
            "Importing %s, which runs its code.", printable(source) if is_file else _describe_module(source)
        )
        return _run_file(source) if is_file else importlib.import_module(source)


def _describe_module(name: str) -> str:
    top = importlib.util.find_spec(name.partition(".")[0]) if name != "__main__" else None  # imports nothing
    return f"{name} from {top.origin}" if top and top.origin else name


def _run_file(source: str) -> ModuleType:
    content = Path(source).read_bytes()
    module = ModuleType(f"cbo_task_{hashlib.sha256(content).hexdigest()[:12]}")
    sys.modules[module.__name__] = module
    module.__file__ = source
    exec(compile(content, source, "exec"), vars(module))
    return module


@contextlib.contextmanager
def _importing_beside(source: str, activity: str) -> Iterator[None]:
    """As when Python runs a script, its neighbours can be imported. What the block imports is noted."""
    folder = str(Path(source).parent if source.endswith(".py") else Path.cwd())
    if re.search(_NOT_UTF8, folder + source):  # JAX fails on such bytes when it names source files
        jax.config.update("jax_include_full_tracebacks_in_locations", False)
        jax.config.update("jax_hlo_source_file_canonicalization_regex", _NOT_UTF8)
    before = set(sys.modules)
    writes_no_bytecode = sys.dont_write_bytecode
    sys.path.insert(0, folder)
    # Python takes a file's bytecode for current if its size and its second are the same.
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        yield
    except (Exception, SystemExit) as error:
        raise ValueError(f"{activity} failed: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
        sys.dont_write_bytecode = writes_no_bytecode
        for name, module in _users_modules().items():
            if name not in _seen or _seen[name].module is not module:
                values = None if name in before else dict(vars(module))
                _seen[name] = _Seen(module, _file_hash(module), values)


@contextlib.contextmanager
def _stale_modules_set_aside() -> Iterator[None]:
    """Within the block, importing one of the user's modules runs it again if it may be out of date.

    That is any module after an edit, as one may hold values from another. Without an edit it is those that
    only tasks have used, as they may read a model or data from a file.
    """
    current = {name: seen for name, seen in _seen.items() if sys.modules.get(name) is seen.module}
    edited = [seen.module for seen in current.values() if seen.was_edited]
    for module in edited:
        with contextlib.suppress(OSError):
            Path(importlib.util.cache_from_source(str(module.__file__))).unlink()
    has_edits = any(Path(str(module.__file__)).exists() for module in edited)
    kept = set() if has_edits else {name for name, seen in current.items() if not seen.is_only_the_tasks}
    kept_packages = {name.partition(".")[0] for name in kept}  # a package goes or stays whole
    stale = [name for name in current if name.partition(".")[0] not in kept_packages]
    set_aside = {name: sys.modules.pop(name) for name in stale}
    try:
        yield
    finally:
        for name, module in set_aside.items():
            parent = name.rpartition(".")[0]
            if not parent or sys.modules.get(parent, set_aside.get(parent)) is set_aside.get(parent):
                sys.modules.setdefault(name, module)


def _users_modules() -> dict[str, ModuleType]:
    """The loaded Python modules that are neither installed libraries nor ours."""
    paths = sysconfig.get_paths()
    installed = (paths["stdlib"], paths["platstdlib"], *site.getsitepackages(), site.getusersitepackages())
    found = {}
    for name, module in list(sys.modules.items()):
        if (
            name.partition(".")[0] in _NEVER_RELOADED
            or name.startswith("cbo_task_")
            or type(module) is not ModuleType
        ):
            continue
        file = vars(module).get("__file__")
        if isinstance(file, str) and file.endswith(".py") and not file.startswith(installed):
            found[name] = module
    return found


def _file_hash(module: ModuleType) -> str:
    try:
        return hashlib.sha256(Path(str(module.__file__)).read_bytes()).hexdigest()
    except OSError:
        return ""
