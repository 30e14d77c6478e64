"""The three tasks through `make_problem`, on every backend."""

import pickle

import jax
import numpy as np
import pytest

import cbo_envs


def last_knot(value):
    plan = np.zeros((100, 1))
    plan[-1] = value
    return plan


REFERENCES = {
    "tunnel": [
        (np.zeros((100, 2)), 7500),
        (np.tile([1.0, 0.0], (100, 1)), 2925.625),
        (3 * np.random.default_rng(0).normal(size=(100, 2)), 33300.6364),
    ],
    "double-cartpole": [
        (np.zeros((100, 1)), 16),
        (0.05 * np.cos(0.5 * np.arange(100))[:, None], 17.2191687),
        (np.full((100, 1), 0.05), 30.4039168),
        (last_knot(0.6), 3386.44307),
    ],
    "g1-humanoid": [
        (np.zeros((6, 23)), 0.15126468),
        (0.03 * np.sin(np.arange(6)[:, None] + np.arange(23)), 0.19053775),
    ],
}
PAIRS = [
    ("tunnel", "jax"),
    *(("double-cartpole", backend) for backend in ("jax", "mujoco", "mjx")),
    ("g1-humanoid", "mujoco"),
    pytest.param("g1-humanoid", "mjx", marks=pytest.mark.features),
]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("task", "backend"), PAIRS)
def test_reference_costs_hold_beside_plans_that_diverge(task, backend, x64, tmp_path, capfd):
    plans, expected = zip(*REFERENCES[task], strict=True)
    wild = np.zeros((3, *plans[0].shape))
    wild[0, 2], wild[1, -1], wild[2, 3, 0] = 1e12, 1e12, np.nan
    with jax.enable_x64(x64):
        costs = cbo_envs.make_problem(task, backend=backend).cost(np.concatenate([wild, plans]))
    np.testing.assert_allclose(costs[3:], expected, rtol=1e-6 if x64 else 1e-3)
    assert np.isposinf(costs[:3]).all()
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("task", REFERENCES)
def test_a_rollout_tells_the_same_cost_term_by_term(task):
    plan, expected = REFERENCES[task][1]
    problem = cbo_envs.make_problem(task)
    rollout = problem.rollout(plan.ravel())
    assert rollout.cost == pytest.approx(expected, rel=1e-5) == sum(rollout.terms.values())
    assert rollout.times[-1] == pytest.approx(problem.task.horizon)
    assert {len(leaf) for leaf in jax.tree.leaves(rollout.states)} == {len(plan) + 1}
    assert rollout.success is False


def test_time_steps_follow_the_rounding_rule():
    assert cbo_envs.make_task("g1-humanoid").steps_per_knot == 67
    assert cbo_envs.make_task("double-cartpole").steps_per_knot == 16
    assert (
        cbo_envs.make_task("double-cartpole", horizon=0.07, num_knots=1).steps_per_knot == 7
    )  # 7.000000000000001


def test_the_g1_is_the_real_one():
    problem = cbo_envs.make_problem("g1-humanoid")
    assert problem.task.model.body_mass.sum() == pytest.approx(33.341, abs=1e-3)
    assert [side[0, 3] for side in problem.bounds] == [-0.087267, 2.8798]  # the left knee


def test_cost_can_be_traced_except_in_c():
    problem, (plan, expected) = cbo_envs.make_problem("tunnel"), REFERENCES["tunnel"][2]
    assert jax.jit(lambda plans: problem.cost(plans) + problem.cost(plan[None]))(plan[None]) == pytest.approx(
        2 * expected
    )
    with pytest.raises(TypeError, match="backend='mjx'"):
        jax.jit(cbo_envs.make_problem("g1-humanoid").cost)(np.zeros((1, 6, 23)))


def test_a_problem_survives_pickling():
    problem, plans = cbo_envs.make_problem("tunnel", seed=3, num_knots=20), np.ones((1, 20, 2))
    assert pickle.loads(pickle.dumps(problem)).cost(plans) == problem.cost(plans)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"task": "tunel"}, "Did you mean 'tunnel'"),
        ({"task": "tunnel", "backend": "mujoco"}, "no 'mujoco' backend.*jax"),
        ({"task": "tunnel", "backend": "gpu"}, "auto, jax, simd, simd32, .*mujoco, mjx"),
        ({"task": "tunnel", "numknots": 3}, "Did you mean 'num_knots'"),
        ({"task": "tunnel", "num_knots": 0}, "num_knots must be a whole number"),
        ({"task": "tunnel", "seed": -1}, "seed must be"),
        ({"task": "tunnel", "goal": [1, 2, 3]}, r"goal must have shape \(2,\)"),
        ({"task": "g1-humanoid", "horizon": float("nan")}, "horizon must be a finite number"),
        ({"task": "g1-humanoid", "max_timestep": 1e-12}, "limit"),
        ({"task": "double-cartpole", "interpolation": "quintic"}, "zero, linear, cubic"),
    ],
)
def test_bad_arguments_say_what_was_expected(arguments, message):
    with pytest.raises(ValueError, match=message):
        cbo_envs.make_problem(**arguments)


@pytest.mark.parametrize("plans", [np.zeros((100, 2)), np.zeros((3, 2, 100)), 1.0])
def test_a_wrong_shape_says_the_right_ones(plans):
    with pytest.raises(ValueError, match=r"\(N, 100, 2\) or \(N, 200\)"):
        cbo_envs.make_problem("tunnel").cost(plans)


@pytest.mark.parametrize("x64", [False, True])
def test_backends_declare_their_precision_and_whether_they_trace(x64):
    declared = {}
    with jax.enable_x64(x64):
        for backend in ("jax", "simd", "simd32", "mujoco"):
            problem = cbo_envs.make_problem("double-cartpole", backend=backend)
            declared[backend] = problem.precision, problem.traceable
    assert declared == {
        "jax": ("float64" if x64 else "float32", True),
        "simd": ("float64", False),
        "simd32": ("float32", False),
        "mujoco": ("float64", False),
    }
