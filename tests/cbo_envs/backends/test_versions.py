"""What the backends do on a release of MuJoCo that they do not know."""

import types
from importlib import metadata

import mujoco
import pytest

import cbo_envs

SLIDER = """<mujoco><worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body>
</worldbody><actuator><motor joint="x"/></actuator></mujoco>"""


def slider(**options):
    spec = mujoco.MjSpec.from_string(SLIDER)
    return cbo_envs.MujocoTask(
        spec, horizon=0.1, num_knots=1, terminal_cost=lambda state: state.qvel[0], **options
    )


@pytest.mark.parametrize(
    ("name", "value"), [("__version__", "4.20.0"), ("mj_versionString", lambda: "4.20.0")]
)
def test_on_an_unknown_release_only_c_mujoco_runs(monkeypatch, name, value):
    monkeypatch.setattr(mujoco, name, value)
    problem = cbo_envs.make_problem(slider())
    assert problem.backend == "mujoco"
    assert "MuJoCo 4.20.0" in problem.backend_reason
    assert problem.cost([[[2.0]]]) == pytest.approx([0.2])
    for backend in ("simd", "simd32", "mjx"):
        with pytest.raises(ValueError, match=r"MuJoCo 4\.20\.0.*install mujoco and mujoco-mjx 4\.2"):
            cbo_envs.make_problem(slider(), backend=backend)
    assert cbo_envs.make_problem(slider(approximate_mjx=True), backend="mjx").backend == "mjx"


def test_a_patch_release_is_known(monkeypatch):
    monkeypatch.setattr(mujoco, "__version__", "4.2.7")
    assert cbo_envs.make_problem(slider()).backend == "simd"


def test_mjx_has_a_version_of_its_own(monkeypatch):
    real = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: "5.0.0" if name == "mujoco-mjx" else real(name))
    with pytest.raises(ValueError, match=r"MJX cannot run.*5\.0\.0"):
        cbo_envs.make_problem(slider(), backend="mjx")


def test_the_deprecated_ipc_flag_may_go(monkeypatch):
    kept = {name: bit for name, bit in mujoco.mjtEnableBit.__members__.items() if name != "mjENBL_IPC"}
    monkeypatch.setattr(mujoco, "mjtEnableBit", types.SimpleNamespace(**kept))
    assert cbo_envs.make_problem(slider(), backend="mujoco").cost([[[2.0]]]) == pytest.approx([0.2])
