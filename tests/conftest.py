import gc
import os
import tempfile

import pytest
from hypothesis import settings

# Shared by the test processes and the commands that they start, and kept out of the user's own cache.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", os.path.join(tempfile.gettempdir(), f"cbo-tests-{os.getpid()}")
)
# XLA's older code generator compiles in half the time. `XLA_FLAGS= make test` uses its default.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
gc.set_threshold(50_000)  # tracing makes millions of objects, and few cycles

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
