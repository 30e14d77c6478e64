import os
import sys
from pathlib import Path

from cbo_common.compile_cache import keep_compiled_code


def test_entries_that_would_stop_the_cache_are_removed(monkeypatch):
    monkeypatch.delitem(sys.modules, "jax", raising=False)
    monkeypatch.setattr(os, "environ", {"CBO_CACHE_DIR": "."})
    Path("jax").mkdir()
    files = {"a-cache": "code", "a-atime": "1", "stray-cache": "code", "empty-cache": "", "empty-atime": "1"}
    for name, content in files.items():
        Path("jax", name).write_text(content)
    keep_compiled_code()
    assert [path.name for path in Path("jax").glob("*-cache")] == ["a-cache"]
