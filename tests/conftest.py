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


@pytest.fixture(scope="session")
def dog_xml():
    """A small quadruped with torque motors, and a solver that is cut short."""
    names = {
        f"{end}_{side}": (x, y)
        for end, x in (("front", 0.2), ("back", -0.2))
        for side, y in (("left", 0.12), ("right", -0.12))
    }
    legs = "".join(
        f"""<body name="{name}_thigh" pos="{x} {y} 0"><joint name="{name}_hip" range="-1 2"/>
        <geom fromto="0 0 0 0 0 -.2"/>
        <body name="{name}_shin" pos="0 0 -.2"><joint name="{name}_knee" range="-2.5 -.2"/>
        <geom fromto="0 0 0 0 0 -.2"/></body></body>"""
        for name, (x, y) in names.items()
    )
    motors = "".join(
        f'<motor joint="{name}_{joint}" ctrlrange="-30 30"/>' for name in names for joint in ("hip", "knee")
    )
    return f"""<mujoco><compiler angle="radian"/><option timestep="0.005" iterations="5" integrator="implicitfast"/>
    <default><joint axis="0 1 0" armature=".02"/><geom type="capsule" size=".02" conaffinity="0"/></default>
    <worldbody><geom name="floor" type="plane" size="5 5 .1" conaffinity="1"/>
    <body name="trunk" pos="0 0 .45"><freejoint/><geom type="box" size=".25 .1 .04" mass="5"/>
    <geom size=".05" type="sphere" pos=".3 0 0" contype="0" mass="0"/>{legs}</body></worldbody>
    <actuator>{motors}</actuator><keyframe><key qpos="0 0 .33 1 0 0 0 {"0.7 -1.4 " * 4}"/></keyframe></mujoco>"""
