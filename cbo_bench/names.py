"""From the names that users type to tasks and optimizers."""

import hashlib
import re
from pathlib import Path

import cbo_envs
import cbo_opt
import cbo_plan
from cbo_bench import task_files
from cbo_common.checks import any_case, unknown
from cbo_envs import Task


def task_name(name: str) -> str:
    """A built-in name in its own letter case, `module:name`, or `file.py:name` with an absolute path."""
    name = name.strip()
    source, _, attribute = name.rpartition(":")
    if source:
        return f"{Path(source).expanduser().resolve()}:{attribute}" if source.endswith(".py") else name
    if name.lower() not in cbo_envs.available():
        raise ValueError(
            f"{unknown('task', name, cbo_envs.available())} Your own is module:name or file.py:name."
        )
    return name.lower()


def task_label(name: str) -> str:
    """A task's name without the folders of its path."""
    source, _, attribute = name.rpartition(":")
    return f"{Path(source).name}:{attribute}" if source else name


def optimizer_name(name: str) -> str:
    """`name` in the registry's letter case. Unknown names pass, for `cbo_opt.make` to judge."""
    family, colon, variant = name.strip().partition(":")
    known = {listed.lower(): listed for listed in cbo_opt.available()}
    return known.get(name.strip().lower(), family.lower() + colon + variant)


def strategy_name(name: str) -> str:
    """One of `cbo_plan.STRATEGIES`, in any letter case."""
    return any_case("strategy", str(name).strip(), cbo_plan.STRATEGIES)


def is_built_in(task: str) -> bool:
    return ":" not in task


def load_task(name: str) -> str | Task:
    """What `make_problem` takes. A task of the user's is imported, which runs their code."""
    source, _, attribute = name.rpartition(":")
    return task_files.load(source, attribute) if source else name


def slug(*labels: object) -> str:
    """A file name for any labels: readable, unique, and never a path."""
    return f"{readable(*labels)}-{digest(*labels)}".lstrip("-")


def readable(*labels: object) -> str:
    words = (re.sub(r"[^a-z0-9]+", "-", str(label).lower()).strip("-")[:32] for label in labels)
    return "-".join(words).strip("-")


def digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:8]
