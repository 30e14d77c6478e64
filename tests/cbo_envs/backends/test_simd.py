"""The simd backends as users meet them, against plain MuJoCo loops."""

import os
import weakref
from importlib import resources

import gymnasium as gym
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import cbo_envs
import cbo_sim
from cbo_envs.backends.reads import numbers_read
from cbo_envs.envs.episodes import Episodes
from cbo_envs.models.model_files import load_model

ASSETS = resources.files("gymnasium") / "envs" / "mujoco" / "assets"


def running(state, control):
    return {
        "pose": jnp.sum((state.xpos[-1] - 1) ** 2) + state.xmat[1, 2, 2] + state.xquat[-1, 0] + state.time,
        "motion": 0.01 * jnp.sum(state.qvel**2) + state.subtree_com[1, 2] + state.geom_xpos[-1, 0],
        "effort": 0.1 * control @ control + 1e-3 * jnp.sum(state.actuator_force**2),
    }


def terminal(state):
    return jnp.sum(state.qpos**2) + state.xpos[1, 2]


def plain_loop(task, plan, start=None, model=None):
    model, total = model or task.model, 0.0
    data = mujoco.MjData(model)
    for field, value in (start or {}).items():
        setattr(data, field, value)
    controls = plan.repeat(task.steps_per_knot, axis=0)
    if task.interpolation == "cubic":
        places = np.minimum(np.arange(len(controls)) / task.steps_per_knot, len(plan) - 1)
        controls = CubicSpline(np.arange(len(plan)), plan)(places)
    for data.ctrl in controls:
        mujoco.mj_forward(model, data)
        pose = ((data.xpos[-1] - 1) ** 2).sum() + data.xmat[1, 8] + data.xquat[-1, 0] + data.time
        motion = 0.01 * (data.qvel**2).sum() + data.subtree_com[1, 2] + data.geom_xpos[-1, 0]
        effort = 0.1 * data.ctrl @ data.ctrl + 1e-3 * (data.actuator_force**2).sum()
        total += task.timestep * (pose + motion + effort)
        mujoco.mj_step(model, data)
    mujoco.mj_forward(model, data)
    return total + (data.qpos**2).sum() + data.xpos[1, 2]


def task_of(model, **options):
    options = {"horizon": 0.3, "num_knots": 3} | options
    return cbo_envs.MujocoTask(model, running_cost=running, terminal_cost=terminal, **options)


def plans_for(task, count):
    return task.x0 + task.sigma0 * np.random.default_rng(0).normal(size=(count, *task.shape))


@pytest.fixture(scope="module")
def hopper():
    return task_of(str(ASSETS / "hopper.xml"))


@pytest.mark.parametrize("name", ["walker2d", "half_cheetah", "ant", "humanoid"])
def test_gymnasiums_robots_match_a_plain_loop(name):
    task = task_of(str(ASSETS / f"{name}.xml"))
    if name == "humanoid":
        problem = cbo_envs.make_problem(task)
        assert problem.backend == "mujoco"
        assert 'set <option solver="Newton"/>' in problem.backend_reason
        assert problem.backend_reason in repr(problem)
        with pytest.raises(ValueError, match="PGS solver"):
            cbo_envs.make_problem(task, backend="simd32")
        task.model.opt.solver = mujoco.mjtSolver.mjSOL_NEWTON
        task = task_of(task.model)
    problem, plans = cbo_envs.make_problem(task), plans_for(task, 3)
    assert (problem.backend, problem.backend_reason) == ("simd", None)
    np.testing.assert_allclose(problem.cost(plans), [plain_loop(task, plan) for plan in plans], rtol=1e-7)
    assert problem.rescored == 0


@pytest.mark.parametrize(("backend", "tolerance"), [("simd", 1e-6), ("simd32", 1e-3)])
def test_the_reference_costs_hold(backend, tolerance):
    g1 = np.array([np.zeros((6, 23)), 0.03 * np.sin(np.add.outer(np.arange(6), np.arange(23)))])
    costs = cbo_envs.make_problem("g1-humanoid", backend=backend).cost(g1)
    np.testing.assert_allclose(costs, [0.15126468, 0.19053775], rtol=tolerance)
    cartpole = np.zeros((4, 100))
    cartpole[1], cartpole[2], cartpole[3, -1] = 0.05 * np.cos(0.5 * np.arange(100)), 0.05, 0.6
    costs = cbo_envs.make_problem("double-cartpole", backend=backend).cost(cartpole)
    np.testing.assert_allclose(costs, [16, 17.2191687, 30.4039168, 3386.44307], rtol=tolerance)


@pytest.mark.parametrize("backend", ["simd", "simd32"])
def test_a_cost_has_the_same_bits_in_any_batch_and_on_any_threads(hopper, backend, monkeypatch):
    problem, plans = cbo_envs.make_problem(hopper, backend=backend), plans_for(hopper, 601)
    costs, order = problem.cost(plans), np.random.default_rng(0).permutation(601)
    np.testing.assert_array_equal(problem.cost(plans[order]), costs[order])
    np.testing.assert_array_equal(problem.cost(plans[77:78]), costs[77:78])
    assert problem.cost(plans[:0]).shape == (0,)
    plans[::3, 1, 0] = np.nan
    for threads in "13":
        monkeypatch.setitem(os.environ, "CBO_NUM_THREADS", threads)
        np.testing.assert_array_equal(problem.cost(plans), np.where(np.arange(601) % 3, costs, np.inf))


def test_splines_from_another_start(hopper):
    problem = cbo_envs.make_problem(hopper, backend="simd", interpolation="cubic")
    plans = plans_for(hopper, 2)
    start = {field: values[-1] for field, values in problem.rollout(plans[0]).states.items()}
    later, expected = problem.starting_at(start), plain_loop(problem.task, plans[1], start)
    assert later.cost(plans[1:])[0] == pytest.approx(expected, rel=1e-8)
    assert later.rollout(plans[1]).cost == pytest.approx(expected, rel=1e-8)


def test_each_lane_has_its_own_randomized_model(hopper):
    robust = {"samples": 5, "mass": 0.3, "friction": 0.5, "gain": 0.3, "start_noise": 0.02}
    plans = plans_for(hopper, 3)
    ours, on_c = (
        cbo_envs.make_problem(hopper, backend=backend, robust=robust).sample_costs(plans)
        for backend in ("simd", "mujoco")
    )
    np.testing.assert_allclose(ours, on_c, rtol=1e-7)
    assert np.ptp(ours, axis=1).min() > 1e-3


def test_environments_earn_minus_the_plans_cost(hopper):
    cbo_envs.register("test/SimdHopper-v0", hopper)
    envs, plans = gym.make_vec("test/SimdHopper-v0", num_envs=19), plans_for(hopper, 19)
    assert envs.unwrapped.backend == "simd"
    envs.reset(seed=0)
    first = envs.step(plans[:, 0])[1]
    snapshot, to_go = envs.unwrapped.snapshot(), envs.unwrapped.rollout_cost(plans[:, None])[:, 0]
    envs.step(0 * plans[:, 1])
    envs.unwrapped.restore(snapshot)
    rest = envs.step(plans[:, 1])[1] + envs.step(plans[:, 2])[1]
    np.testing.assert_allclose(-rest, to_go, rtol=1e-10)
    np.testing.assert_allclose(
        -(first + rest)[:3], [plain_loop(hopper, plan) for plan in plans[:3]], rtol=1e-7
    )


def combs(gap, teeth, bystanders=0):
    """Two rows of spheres, each of which touches all of the other once a motor has pushed them together."""
    idle = '<body pos="9 0 0"><joint/><geom size=".1" contype="0" conaffinity="0"/></body>' * bystanders
    spheres = "".join(f'<geom size=".1" pos="{0.005 * k} 0 0" mass=".1"/>' for k in range(teeth))
    return mujoco.MjSpec.from_string(f"""<mujoco><option gravity="0 0 0"/><worldbody>{idle}
        <body><joint name="push" type="slide"/>{spheres}</body>
        <body pos="0 0 {0.2 + gap}"><joint type="slide" stiffness="300"/>{spheres}</body></worldbody>
        <actuator><motor joint="push" gear="10"/></actuator></mujoco>""")


@pytest.mark.parametrize(("teeth", "bystanders", "rescored"), [(7, 0, 0), (10, 0, 2), (7, 64, 2)])
def test_a_plan_that_runs_out_of_slots_is_scored_on_c_and_counted(teeth, bystanders, rescored):
    task = task_of(combs(0.05, teeth, bystanders), sigma0=0.01)
    problem, plans = cbo_envs.make_problem(task), np.array([-1.0, 2, 0, 3])[:, None] * np.ones(3)
    assert problem.backend == "simd"
    expected = [plain_loop(task, plan[:, None]) for plan in plans]
    np.testing.assert_allclose(problem.cost(plans), expected, rtol=1e-8)
    assert problem.rescored == rescored
    assert problem.rollout(plans[1]).cost == pytest.approx(expected[1], rel=1e-8)


def test_auto_switches_to_c_while_the_lanes_overflow_and_comes_back(monkeypatch):
    task = task_of(combs(0.05, teeth=10), sigma0=0.01)
    problem, in_lanes, rollout = cbo_envs.make_problem(task), [], cbo_sim.Engine.rollout

    def counted(engine, states, plans, *rest, **options):
        in_lanes.append(len(plans))
        return rollout(engine, states, plans, *rest, **options)

    monkeypatch.setattr(cbo_sim.Engine, "rollout", counted)
    pushes, pulls = np.full((16, 3), 2.0), np.full((16, 3), -1.0)
    with pytest.warns(UserWarning, match="Switched to it"):
        first = problem.cost(pushes)
    assert "more contacts than the SIMD lanes hold" in problem.backend_reason
    later = problem.starting_at(problem.start)
    np.testing.assert_array_equal(later.cost(pushes), first)
    costs = later.cost(np.tile(pulls, (15, 1)))
    np.testing.assert_allclose(costs, plain_loop(task, pulls[0, :, None]), rtol=1e-8)
    assert (sum(in_lanes), later.rescored) == (16, 256)
    later.cost(pulls)
    assert (sum(in_lanes), later.rescored, later.backend_reason) == (32, 256, None)


def test_a_backend_that_was_asked_for_only_warns_of_overflow():
    problem = cbo_envs.make_problem(task_of(combs(0.05, teeth=10), sigma0=0.01), backend="simd")
    with pytest.warns(UserWarning, match="backend='mujoco' is quicker"):
        problem.cost(np.full((16, 3), 2.0))
    problem.cost(np.full((16, 3), -1.0))
    assert (problem.rescored, problem.backend_reason) == (16, None)


def test_auto_leaves_a_pile_to_c():
    problem = cbo_envs.make_problem(task_of(combs(-0.01, teeth=7, bystanders=64)))
    assert problem.backend == "mujoco"
    assert "49 contacts between moving bodies" in problem.backend_reason


def test_a_plan_that_diverges_fails_alone():
    spec = mujoco.MjSpec.from_string("""<mujoco><worldbody><body><joint name="j" type="slide"/><geom size=".1"/>
        </body></worldbody><actuator><general joint="j" gaintype="affine" gainprm="0 0 1e4"/></actuator></mujoco>""")
    task = task_of(spec)
    costs = cbo_envs.make_problem(task, backend="simd").cost(np.array([[0.0] * 3, [5.0] * 3, [0.0] * 3]))
    assert costs[1] == np.inf
    np.testing.assert_allclose(costs[::2], plain_loop(task, np.zeros((3, 1))))
    auto = cbo_envs.make_problem(task)
    assert np.isinf(auto.cost(np.full((32, 3), 5.0))).all()
    assert auto.backend_reason is None  # C MuJoCo would do no better


def test_only_the_sensors_that_a_cost_reads_matter():
    spec = mujoco.MjSpec.from_string("""<mujoco><worldbody><geom type="plane" size="1 1 1"/>
        <body pos="0 0 .09"><joint name="j" type="slide"/><geom size=".1" mass="2"/><site name="s" size=".2"/></body>
        </worldbody><actuator><motor joint="j"/></actuator>
        <sensor><rangefinder name="eye" site="s"/><touch name="foot" site="s"/></sensor></mujoco>""")
    task = cbo_envs.MujocoTask(
        spec, horizon=1, num_knots=1, terminal_cost=lambda state: state.sensor("foot")[0]
    )
    problem = cbo_envs.make_problem(task)
    assert problem.backend == "simd"
    assert problem.cost([[-3.0]])[0] == pytest.approx(2 * 9.81 + 3)
    problem = cbo_envs.make_problem(task, terminal_cost=lambda state: state.sensordata[0])
    assert problem.backend == "mujoco"
    assert "rangefinder sensor (sensor 'eye')" in problem.backend_reason


def test_numbers_read_follows_slices_and_takes_all_else_whole():
    def cost(fields):
        return [
            fields["a"].reshape(2, 3)[1][::2].sum(),
            fields["b"][jnp.argmax(fields["a"][:2])],
            fields["c"][1],
        ]

    masks = numbers_read(cost, {"c": (2,), "a": (6,), "b": (2,), "d": ()})
    found = {name: np.flatnonzero(mask).tolist() for name, mask in masks.items()}
    assert found == {"a": [0, 1, 3, 5], "b": [0, 1], "c": [1], "d": []}


def test_it_cannot_be_traced_but_concrete_plans_work_inside_jit(hopper):
    problem, plans = cbo_envs.make_problem(hopper), plans_for(hopper, 2)
    with pytest.raises(TypeError, match="mjx"):
        jax.jit(problem.cost)(plans)
    np.testing.assert_allclose(jax.jit(lambda: problem.cost(plans))(), problem.cost(plans), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"constraints": lambda state, _: state.qvel - 9}])
def test_a_randomized_model_is_built_once_and_freed_with_its_episode(monkeypatch, options):
    built, build = [], cbo_sim.Engine.variant

    def counted(engine, changes):
        built.append(weakref.ref(variant := build(engine, changes)))
        return variant

    monkeypatch.setattr(cbo_sim.Engine, "variant", counted)
    monkeypatch.setattr("cbo_envs.backends.simd._LATEST_VARIANTS", 2)
    task = cbo_envs.make_task("hopper-goal", **options)
    batches = [Episodes(task, "simd", count, randomize={"mass": 0.1}) for count in (5, 3, 1)]
    rng = np.random.default_rng(0)
    for _ in range(2):
        for batch in batches:
            batch.reset(np.arange(len(batch.knots)), [rng] * len(batch.knots))
        counts = []
        for _ in range(2):
            for batch in batches:
                batch.step(np.zeros((len(batch.knots), task.nu)))
            counts.append(len(built))
        assert counts[0] == counts[1]
    assert sum(variant() is not None for variant in built) == len(built) / 2


def test_a_batch_of_randomized_episodes_moves_as_on_c_mujoco():
    task, ends = cbo_envs.make_task("hopper-goal"), []
    for backend in ("simd", "mujoco"):
        batch = Episodes(task, backend, 3, randomize={"mass": 0.3, "friction": 0.3, "gain": 0.3})
        batch.reset(np.arange(3), [np.random.default_rng(0)] * 3)
        batch.step(np.ones((3, task.nu)))
        ends.append(batch.states["qvel"])
    assert np.ptp(ends[0], axis=0).min() > 1e-4
    np.testing.assert_allclose(*ends, atol=1e-6)


def test_stiff_elliptic_cones_stay_in_float32_and_what_does_not_converge_there_gets_float64():
    model = load_model("unitree_go1")
    model.geom_condim[model.geom_condim == 6] = 3
    task = cbo_envs.MujocoTask(model, keyframe="home", horizon=0.5, num_knots=5, terminal_cost=terminal)
    plans = task.x0 + 0.5 * np.random.default_rng(0).normal(size=(64, *task.shape))
    engine = cbo_sim.Engine(task.model, "float32")
    stiff = (
        engine.rollout({"qpos": model.key_qpos[0]}, plans, task.steps_per_knot).statuses
        == cbo_sim.UNCONVERGED
    )
    assert 0 < stiff.sum() < 32

    single, double = (cbo_envs.make_problem(task, backend=backend) for backend in ("simd32", "simd"))
    costs, exact = single.cost(plans), double.cost(plans)
    assert (single.precision, single.precision_reason, single.rescored) == ("float32", None, 0)
    np.testing.assert_array_equal(costs[stiff], exact[stiff])
    assert 0 < np.median(np.abs(costs / exact - 1)) < 0.01
