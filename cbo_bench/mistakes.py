"""Tells a user's mistake, which gets one line, from a bug of ours, which keeps its traceback."""

import re
import traceback
from collections.abc import Collection

from cbo_bench import task_files


def users_mistake(error: Exception, keys: Collection[str]) -> str | None:
    """What to say, if `error` arose in a task's code or from one of the `keys` of options and settings."""
    text, modules = f"{type(error).__name__}: {error}", task_files.imported_modules()
    frames = list(traceback.walk_tb(error.__traceback__))
    for frame, line in reversed(frames):
        if (name := frame.f_globals.get("__name__", "")) in modules:
            return f"{frame.f_code.co_filename}, line {line}: {text}"
        if keys and name.startswith("cbo_baselines."):  # other libraries do not check their settings
            return f"The optimizer failed, perhaps on a setting: {text}"
    if not isinstance(error, TypeError):
        return None
    # A call that does not fit leaves no frame, but its message begins with the function or quotes the argument.
    own_names = {
        name
        for module in modules.values()
        for name, value in vars(module).items()
        if getattr(value, "__module__", None) == module.__name__
    }
    subjects = {*re.findall(r"^\w+", str(error)), *re.findall(r"argument '(\w+)'", str(error))}
    return text if subjects & {*keys, *own_names} else None
