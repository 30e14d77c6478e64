"""The compilation cache and the portable path. A tiny stage stands in for the kernel."""

import concurrent.futures
import dataclasses
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pytest

from cbo_sim.lanes import cache, records
from cbo_sim.lanes.loader import Kernel
from cbo_sim.lanes.target import Target, host_target
from cbo_sim.memory.tree import Cell

TARGET = host_target("float32")
TINY_STAGE = """
from cbo_sim.lanes.language import any_lane, flush_denormals, greatest, restore_mode, stage
from cbo_sim.memory.tree import Cell
from cbo_sim.stages.algebra import sine_cosine

@stage
def run(given: Cell, result: Cell) -> None:
    mode = flush_denormals()
    if any_lane(given.value > 1.0):
        result.value = sine_cosine(given.value)[0] + greatest(given.value)
    restore_mode(mode)
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    (file := tmp_path / "tiny_stage.py").write_text(TINY_STAGE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("CBO_CACHE_DIR", str(tmp_path / "home"))
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    return file


@pytest.fixture
def compilations(monkeypatch):
    """Replaces the compiler, and lists its calls."""
    calls = []

    def compile_slowly(entry, target):
        calls.append(target)
        time.sleep(0.05)
        return f"code for {target}".encode()

    monkeypatch.setattr(cache, "compile_in_subprocess", compile_slowly)
    return calls


def fetch(source, target=TARGET):
    assert cache.object_code("tiny_stage:run", target, [source]) == f"code for {target}".encode()


def test_it_compiles_once_for_each_source_compiler_and_cpu(source, compilations, monkeypatch):
    other_cpu = dataclasses.replace(TARGET, features="+avx2")
    for target in (TARGET, other_cpu, TARGET, other_cpu):
        fetch(source, target)
    assert compilations == [TARGET, other_cpu]
    source.write_text(TINY_STAGE + "# a new release")
    fetch(source)
    monkeypatch.setattr("importlib.metadata.version", lambda name: "99")
    fetch(source)
    assert len(compilations) == 4


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:40] + b"x" + b[41:]])
def test_a_damaged_file_is_replaced(source, compilations, damage):
    fetch(source)
    (file,) = source.parent.glob("home/simd/*.bin")
    file.write_bytes(damage(file.read_bytes()))
    fetch(source)
    fetch(source)
    assert len(compilations) == 2


def test_two_that_start_at_once_compile_once(source, compilations):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        list(pool.map(fetch, [source] * 2))
    assert len(compilations) == 1


def test_no_temporary_folder_is_trusted_where_its_owner_is_unknown(source, compilations, monkeypatch):
    monkeypatch.delattr(os, "getuid", raising=False)
    (source.parent / "home").write_text("a file, which stops root too")
    fetch(source)
    fetch(source)
    assert len(compilations) == 2


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows has no private folder that we can check")
def test_a_home_that_cannot_be_written_gives_way_to_a_private_folder(source, compilations):
    (source.parent / "home").write_text("a file, which stops root too")
    fetch(source)
    fetch(source)
    assert len(compilations) == 1
    (spare,) = source.parent.glob("tmp/cbo-robotics-*")
    spare.chmod(0o777)  # now anyone could have put code there
    fetch(source)
    assert len(compilations) == 2


def test_the_portable_path_runs_and_compiling_is_announced(source, capsys):
    target = dataclasses.replace(TARGET, cpu="generic", features="")
    kernel = Kernel(cache.object_code("tiny_stage:run", target, [source]), target)
    assert "Compiling the SIMD physics" in capsys.readouterr().err
    cells, angles = records.allocate(records.layout(Cell, target), 2), np.linspace(-20, 20, target.lanes)
    cells["value"][0] = angles
    kernel(cells[:1].ctypes.data, cells[1:].ctypes.data)
    np.testing.assert_allclose(cells["value"][1], np.sin(angles) + 20, atol=1e-5)


def test_a_failed_compilation_says_what_to_do(source):
    with pytest.raises(RuntimeError, match=r"(?s)backend='mujoco'.*no_such_stage"):
        cache.object_code("no_such_stage:run", TARGET, [source])


def test_lanes_follow_the_cpu(monkeypatch):
    assert Target("float32", "", "", "+avx2,+avx512f").lanes == 16
    assert Target("float64", "", "", "+avx2,-avx512f").lanes == 4
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    assert (host_target("float32").lanes, host_target("float32").features) == (8, "")


def test_running_needs_neither_numba_nor_jax():
    code = """
import sys, mujoco, numpy, cbo_sim
model = mujoco.MjModel.from_xml_string('<mujoco><worldbody><body><joint/><geom size="1"/></body></worldbody></mujoco>')
cbo_sim.Engine(model).rollout({}, numpy.zeros((1, 1, 0)), 1)
sys.exit("numba" in sys.modules or "jax" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.skipif(not os.environ.get("CBO_TEST_OTHER_CPUS"), reason="slow: run by `make test-portable`")
def test_the_whole_kernel_compiles_for_arm():
    target = Target("float32", "aarch64-unknown-linux-gnu", "generic", "+neon")
    code = cache.compile_in_subprocess("cbo_sim.stages.rollout:run", target)
    assert code[:4] == b"\x7fELF" and code[18] == 183  # EM_AARCH64
