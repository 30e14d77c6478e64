import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# Compiled code is shared by the test processes, the commands and notebooks that they start, and later runs.
# An entry's key is the whole computation, so none goes stale. A size limit also makes JAX lock the folder.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(500 * 10**6))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
# The test processes already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# `make test` puts the robots there, so no test downloads one.
os.environ.setdefault("MENAGERIE_ROOT", str(Path(__file__).parents[1] / ".venv" / "menagerie"))
gc.set_threshold(50_000)  # tracing makes millions of objects, and few cycles

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
