"""TOML from users, read within limits. It loads neither JAX nor NumPy."""

import contextlib
import re
import tomllib
from typing import Any

MAX_BYTES = 1_000_000
MAX_DEPTH = 32  # parts of a dotted key, and nested lists; tomllib's memory grows with its square

_KEY_PART = r"""[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+"""
_TOO_DEEP = re.compile(rf"(?m)(?:^[ \t\[]*+|[{{,])(?:{_KEY_PART}\.){{{MAX_DEPTH + 1}}}")


def loads(text: str) -> dict[str, Any]:
    if not _TOO_DEEP.search(text):
        with contextlib.suppress(RecursionError):
            return tomllib.loads(text)
    raise ValueError(f"it nests keys or lists deeper than the limit of {MAX_DEPTH}.")
