"""Warp on the CPU against C MuJoCo, and the choice between an accelerator and the cores."""

import jax
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan
from cbo_envs.backends import accelerators, selection, warp
from cbo_envs.envs.single import TaskEnv
from cbo_envs.envs.vector import TaskVectorEnv
from cbo_plan.control.models import affordable_effort

PUCK = """<mujoco><option timestep="0.01" iterations="{iterations}">
<flag midphase="disable" autoreset="disable"/></option>
<worldbody><geom name="floor" type="plane" size="5 5 .1"/>
<body name="puck" pos="0 0 .099"><joint name="x" type="slide" axis="1 0 0"/><joint type="slide"/>
<geom name="puck" type="capsule" size=".1 .1" euler="90 0 0" friction=".3" priority="1" {geom}/></body></worldbody>
<actuator><motor joint="x" gear="100" ctrlrange="-1 1"/></actuator></mujoco>"""


def puck(geom="", iterations=100, **options):
    def cost(state, control):
        return (state.body("puck")[0] - 0.1) ** 2 + 1e-4 * state.contact_force("puck", "floor")[2]

    model = mujoco.MjSpec.from_string(PUCK.format(geom=geom, iterations=iterations))
    return cbo_envs.MujocoTask(model, horizon=0.06, num_knots=3, running_cost=cost, **options)


PLANS = np.random.default_rng(0).uniform(-1, 1, (5, 3, 1))


@pytest.mark.slow
@pytest.mark.parametrize("robust", [None, {"samples": 2, "mass": 0.3, "friction": 0.3, "gain": 0.3}])
def test_costs_and_rollouts_are_those_of_c_mujoco(robust):
    problem = cbo_envs.make_problem(puck(), backend="warp", robust=robust)
    expected = problem.on_backend("mujoco").cost(PLANS)
    np.testing.assert_allclose(problem.cost(PLANS), expected, rtol=1e-3)
    if robust is None:
        np.testing.assert_allclose(jax.jit(problem.cost)(PLANS), expected, rtol=1e-3)
        assert problem.rollout(PLANS[0]).cost == pytest.approx(expected[0], rel=1e-3)
    assert problem.rescored == 0


@pytest.mark.slow
@pytest.mark.parametrize("room", [(1, 64), (16, 4)], ids=["contacts", "rows"])
def test_an_overflow_is_never_taken_for_a_cost(room, monkeypatch):
    monkeypatch.setattr(warp, "room_needed", lambda task: room)
    problem = cbo_envs.make_problem(puck(), backend="warp")
    np.testing.assert_allclose(problem.cost(PLANS), problem.on_backend("mujoco").cost(PLANS), rtol=1e-6)
    assert problem.rescored == len(PLANS)
    assert np.isinf(jax.jit(problem.cost)(PLANS)).all()


@pytest.mark.long
def test_it_serves_windows_constraints_control_and_policies():
    problem = cbo_envs.make_problem(
        puck(constraints=lambda state, _: {"slow": state.qvel[0] - 0.3}), backend="warp"
    )
    found = cbo_plan.plan(problem, max_evals=60, population=8)
    assert found.violations == pytest.approx(problem.on_backend("mujoco").violations(found.x), abs=1e-4)
    free = cbo_envs.make_problem(puck(), backend="warp")
    assert np.isfinite(
        cbo_plan.Controller(free, 0.02, population=8, iterations=1, search_backend="warp").act(free.start)
    )
    searches = [cbo_envs.PolicyProblem(one) for one in (free, free.on_backend("mujoco"))]
    np.testing.assert_allclose(*(search.cost(search.sigma0[None]) for search in searches), rtol=1e-3)


def test_what_warp_computes_its_own_way_is_refused():
    with pytest.raises(ValueError, match=r"solimp that falls.*'puck'"):
        cbo_envs.make_problem(puck('solimp=".9 .5 .01"'), backend="warp")


class Device(selection.MujocoSimulator):
    """A stand-in for an accelerator."""


@pytest.fixture
def accelerator(monkeypatch, tmp_path):
    monkeypatch.setattr(accelerators, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(accelerators, "has_accelerator", lambda: True)
    for name in ("warp", "mjx"):
        monkeypatch.setitem(selection.BACKENDS, name, selection.BACKENDS[name]._replace(build=Device))


@pytest.fixture
def wide_accelerator(accelerator, monkeypatch):
    """A step takes it 1 ms for any batch, so it beats the cores from 500 worlds on."""
    monkeypatch.setattr(
        accelerators,
        "_step_rate",
        lambda simulator, count: 1000 * count if type(simulator) is Device else 5e5,
    )


def test_auto_times_the_batch_that_an_environment_has(wide_accelerator):
    task = puck()
    assert cbo_envs.make_problem(task).backend == "warp"
    assert TaskEnv(task).backend == "simd"
    assert [TaskVectorEnv(task, count).backend for count in (300, 600)] == ["simd", "warp"]


@pytest.mark.parametrize("failing", ["__init__", "cost"])
def test_auto_takes_the_cores_when_the_accelerator_fails(failing, wide_accelerator, monkeypatch):
    def out_of_memory(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    assert cbo_envs.make_problem(puck()).backend == "warp"  # which is remembered
    monkeypatch.setattr(Device, failing, out_of_memory)
    with pytest.warns(UserWarning, match="RESOURCE_EXHAUSTED"):
        assert cbo_envs.make_problem(puck()).backend == "simd"


@pytest.mark.parametrize(("device_rate", "chosen"), [(2e6, "warp"), (5e5, "simd")])
def test_auto_takes_the_quicker_of_an_accelerator_and_the_cores_and_remembers(
    device_rate, chosen, monkeypatch, accelerator
):
    batches = []
    monkeypatch.setattr(
        accelerators, "_step_rate", lambda _, count: batches.append(count) or (device_rate, 1e6)[count < 1000]
    )
    problem = cbo_envs.make_problem(puck())
    assert (problem.backend, cbo_envs.make_problem(puck()).backend) == (chosen, chosen)
    assert batches == [2048, 256]
    assert f"{device_rate:,.0f} on warp, 1,000,000 on simd32" in problem.backend_reason
    if chosen == "warp":
        sizes = []
        cbo_plan.plan(
            problem,
            callback=lambda search: len(sizes) > 5,
            scorer=lambda job, batch: sizes.append(len(batch)) or job(problem, batch),
        )
        assert max(sizes) >= 512
        assert affordable_effort(problem, 0.02)[1] == 2048
