"""The Gymnasium environments, with Gymnasium's own tools as clients."""

import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

import cbo_envs

TASKS = {
    "cbo/Tunnel-v0": "tunnel",
    "cbo/DoubleCartPole-v0": "double-cartpole",
    "cbo/G1Humanoid-v0": "g1-humanoid",
}
SHORT = {
    "cbo/Tunnel-v0": {"horizon": 1.0, "num_knots": 4},
    "cbo/DoubleCartPole-v0": {"horizon": 0.64, "num_knots": 4, "start_noise": 0.1},
    "cbo/G1Humanoid-v0": {"horizon": 0.2, "num_knots": 4, "start_noise": 0.01},
}
every_env = pytest.mark.parametrize("env_id", TASKS)


def calm_plan(task, seed=0):
    return 0.1 * task.sigma0 * np.random.default_rng(seed).normal(size=task.shape)


@every_env
@pytest.mark.parametrize("x64", [False, True])
def test_check_env(env_id, x64, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    with jax.enable_x64(x64), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(gym.make(env_id).unwrapped)
    allowed = ("infinity", "symmetric and normalized", "No GL")
    assert [str(w.message) for w in caught if not any(text in str(w.message) for text in allowed)] == []


@every_env
def test_the_return_is_minus_the_cost(env_id):
    env, problem = gym.make(env_id), cbo_envs.make_problem(TASKS[env_id], seed=5)
    plan = calm_plan(problem.task)
    assert env.reset(seed=5)[0][0] == 1
    assert env.unwrapped.rollout_cost(plan[None]) == problem.cost(plan[None])
    observations, rewards, terminated, truncated, infos = zip(*map(env.step, plan), strict=True)
    assert -sum(rewards) == pytest.approx(problem.cost(plan[None])[0], rel=1e-5)
    assert terminated == (False,) * (len(plan) - 1) + (True,)
    assert not any(truncated)
    assert [sum(info["cost_terms"].values()) for info in infos] == pytest.approx(
        [-reward for reward in rewards]
    )
    assert ["is_success" in info for info in infos] == list(terminated)
    assert observations[-1][0] == 0


def test_the_tunnels_observation_holds_the_map_and_the_hits():
    env = gym.make("cbo/Tunnel-v0")
    observation, _ = env.reset(seed=0)
    np.testing.assert_allclose(observation[:7], [1, 0, 5, 8, 4, 6.36961687, 2.69786714])
    assert not observation[65:].any()
    observation, *_, info = env.step(4 * (observation[5:7] - observation[1:3]))  # onto the first disk
    assert observation[65] == 1
    assert info["cost_terms"]["disks"] == 1000 * observation[65:].sum()
    assert env.step([0, 0])[4]["cost_terms"]["disks"] == 0


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("cbo/Tunnel-v0", {}),
        ("cbo/DoubleCartPole-v0", {"start_noise": 0.1}),
        pytest.param(
            "cbo/DoubleCartPole-v0",
            {"backend": "mjx", "horizon": 1.6, "num_knots": 20},
            marks=pytest.mark.features,
        ),
        ("cbo/G1Humanoid-v0", {"num_knots": 100}),
    ],
)
def test_copies_continue_exactly_and_scoring_changes_nothing(env_id, options):
    env = gym.make(env_id, **options)
    plan = calm_plan(env.unwrapped.task)
    env.reset(seed=1)
    for action in plan[:10]:
        env.step(action)
    snapshot, twins = env.unwrapped.snapshot(), [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    to_go = env.unwrapped.rollout_cost(plan[None, 10:])
    assert env.unwrapped.rollout_cost(plan[None]) == to_go

    def finish(environment):
        return [*map(environment.step, plan[10:]), environment.reset()]

    first = finish(env)
    assert -sum(step[1] for step in first[:-1]) == pytest.approx(to_go[0], rel=1e-4)
    env.unwrapped.restore(snapshot)
    for other in (
        env,
        *twins[: 1 if "backend" in options else 2],
    ):  # an unpickled MJX task would compile again
        assert data_equivalence(finish(other), first, exact=True)


@every_env
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_native_vector_equals_sync_vector_env(env_id, mode):
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, **SHORT[env_id])
    sync = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **SHORT[env_id])
    assert not isinstance(native, gym.vector.SyncVectorEnv)
    assert (native.observation_space, native.action_space) == (sync.observation_space, sync.action_space)

    def both(call):
        results = call(native), call(sync)
        assert data_equivalence(*results, exact=True)
        return results[0]

    both(lambda envs: envs.reset(seed=[7, 3, 9]))
    native.action_space.seed(0)
    for step in range(20):
        ended = both(lambda envs, actions=native.action_space.sample(): envs.step(actions))[2]  # noqa: B008
        if step == 3:  # right after the last step
            both(lambda envs: envs.reset(seed=11))
        elif step == 5:
            both(lambda envs: envs.reset(options={"reset_mask": np.array([False, True, False])}))
        elif mode is AutoresetMode.DISABLED and ended.any():
            both(lambda envs, mask=ended: envs.reset(options={"reset_mask": mask}))


@pytest.mark.parametrize("limit", [3, 4, -1])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_step_limits_seeds_and_frame_lists_are_sync_vector_envs(mode, limit):
    options = SHORT["cbo/Tunnel-v0"] | {"render_mode": "rgb_array_list", "width": 32, "height": 32}
    options |= {"max_episode_steps": limit, "disable_env_checker": True}
    native = gym.make_vec("cbo/Tunnel-v0", 2, autoreset_mode=mode, **options)
    sync = gym.make_vec("cbo/Tunnel-v0", 2, "sync", {"autoreset_mode": mode}, **options)
    assert (native.render_mode, native.metadata) == (sync.render_mode, sync.metadata)

    def both(call):
        results = call(native), call(sync)
        assert data_equivalence(*results, exact=True)
        return results[0]

    both(lambda envs: envs.reset(seed=5))
    assert both(lambda envs: envs.np_random_seed) == (5, 6)
    both(lambda envs: [generator.random() for generator in envs.np_random])
    truncations = 0
    for step in range(11):
        actions = [[3, 1], [1e12 if step == 8 else 1, -2]]
        _, _, terminated, truncated, _ = both(lambda envs, actions=actions: envs.step(actions))
        truncations += truncated.sum()
        if step % 2:
            both(lambda envs: envs.render())
        mask = terminated | truncated if mode is AutoresetMode.DISABLED else np.zeros(2, bool)
        mask[0] |= step == 1
        if mask.any():
            both(lambda envs, mask=mask: envs.reset(options={"reset_mask": mask}))
    assert (truncations > 0) == (limit > 0)


def test_attributes_and_calls_are_sync_vector_envs():
    def use(envs):
        envs.set_attr("np_random", [np.random.default_rng(seed) for seed in (1, 2)])
        envs.set_attr("label", "mine")
        seen = [envs.reset(), envs.step(np.ones((2, 2)))]
        saved = envs.call("snapshot")
        seen += [envs.step(np.ones((2, 2))), envs.call("rollout_cost", np.ones((3, 4, 2)))]
        envs.call("restore", saved[1])
        seen += [
            envs.get_attr(name) for name in ("state", "label", "backend", "np_random_seed", "action_space")
        ]
        spec = envs.get_attr("spec")[0]
        with pytest.raises(AttributeError, match="missing"):
            envs.get_attr("missing")
        with pytest.raises(ValueError, match="3"):
            envs.set_attr("label", [1, 2, 3])
        return [*seen, spec.kwargs, spec.max_episode_steps, envs.step(np.ones((2, 2))), envs.reset()]

    native, sync = (
        gym.make_vec("cbo/Tunnel-v0", 2, mode, max_episode_steps=9, **SHORT["cbo/Tunnel-v0"])
        for mode in (None, "sync")
    )
    assert data_equivalence(use(copy.deepcopy(native)), use(sync), exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_envs": 10**9}, "num_envs .* limit is 1,000,000"),
        ({"width": 10**6}, "width .* limit is 4,096"),
        ({"max_episode_steps": 0}, "at least 1"),
    ],
)
def test_a_vector_of_impossible_sizes_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make_vec("cbo/Tunnel-v0", **options)


def test_a_vector_scores_plans_and_restores():
    envs, plans = gym.make_vec("cbo/Tunnel-v0", 2), np.random.default_rng(0).normal(size=(2, 3, 100, 2))
    envs.reset(seed=4)
    expected = [cbo_envs.make_problem("tunnel", 4 + row).cost(plans[row]) for row in range(2)]
    snapshot = envs.snapshot()
    envs.step(np.ones((2, 2)))
    envs.restore(snapshot)
    np.testing.assert_array_equal(envs.rollout_cost(plans), expected)
    np.testing.assert_array_equal(envs.rollout_cost(plans[1])[1], expected[1])


def test_resets_and_steps_compile_nothing_new(caplog):
    env = gym.make("cbo/Tunnel-v0")
    env.reset(seed=0)
    env.unwrapped.rollout_cost(np.zeros((1, 100, 2)))
    env.step(np.zeros(2))
    with jax.log_compiles():
        env.reset(seed=1)
        env.step(np.ones(2, np.float32))
        env.unwrapped.rollout_cost(np.zeros((5, 99, 2)))
    assert "Compiling" not in caplog.text


def test_the_usual_wrappers(tmp_path):
    single, vector = gym.wrappers, gym.wrappers.vector
    options = SHORT["cbo/DoubleCartPole-v0"] | {"render_mode": "rgb_array", "width": 64, "height": 48}
    for wrappers, env, action in (
        (single, gym.make("cbo/DoubleCartPole-v0", **options), np.ones(1, np.float32)),
        (vector, gym.make_vec("cbo/DoubleCartPole-v0", 2, **options), np.ones((2, 1), np.float32)),
    ):
        env = wrappers.RecordVideo(
            env, str(folder := tmp_path / wrappers.__name__), episode_trigger=lambda _: True
        )
        env = wrappers.RescaleAction(
            wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(env)), -1, 1
        )
        env.reset(seed=0)
        info = [env.step(action) for _ in range(4)][-1][4]
        env.close()
        problem = cbo_envs.make_problem("double-cartpole", **SHORT["cbo/DoubleCartPole-v0"])
        assert -np.ravel(info["episode"]["r"])[0] == pytest.approx(
            problem.cost(np.full((1, 4, 1), 0.5))[0], rel=1e-5
        )
        assert next(folder.glob("*.mp4")).stat().st_size > 500


def test_ids_need_no_import_and_forked_workers_do_not_hang():
    code = """
import gymnasium as gym, numpy as np
for env_id, count in ("cbo_envs:cbo/Tunnel-v0", 2), ("cbo_envs:cbo/G1Humanoid-v0", 1):
    native = gym.make_vec(env_id, count, num_knots=1)
    native.reset(seed=0)
    actions = np.full(native.action_space.shape, 0.1)
    expected = native.step(actions)  # JAX has started
    forked = gym.make_vec(env_id, count, "async", {"context": "fork"}, num_knots=1)
    forked.reset(seed=0)
    np.testing.assert_array_equal(forked.step(actions)[1], expected[1])
    forked.close()
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True, timeout=200)


def test_misuse_gets_clear_errors():
    env, envs = (
        gym.make("cbo/Tunnel-v0", num_knots=1).unwrapped,
        gym.make_vec("cbo/Tunnel-v0", 2, num_knots=1, autoreset_mode="Disabled"),
    )
    for one, action in ((env, np.zeros(2)), (envs, np.zeros((2, 2)))):
        with pytest.raises(gym.error.ResetNeeded, match="before step"):
            one.step(action)
        one.reset()
        with pytest.raises(ValueError, match="NaN"):
            one.step(action * np.nan)
        with pytest.raises(ValueError, match="must have shape"):
            one.step(action[..., :1])
        one.step(action)
        with pytest.raises(gym.error.ResetNeeded, match="ended"):
            one.step(action)
    with pytest.raises(ValueError, match="interpolation='zero'"):
        gym.make("cbo/Tunnel-v0", interpolation="linear")
    with pytest.raises(ValueError, match="snapshot is of"):
        env.restore(envs.snapshot())


@pytest.mark.parametrize("backend", ["jax", "mujoco"])
def test_a_diverged_episode_ends_alone(backend):
    envs = gym.make_vec("cbo/DoubleCartPole-v0", 2, backend=backend)
    envs.reset()
    observations, rewards, terminated, _, info = envs.step([[1e12], [0]])
    assert (rewards.tolist(), terminated.tolist(), info["diverged"].tolist()) == (
        [-2e9, 0],
        [True, False],
        [True, False],
    )
    assert np.isfinite(observations).all()


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("env_id", ["cbo/Tunnel-v0", "cbo/DoubleCartPole-v0"])
def test_the_functional_form_equals_the_environment(env_id, x64):
    with jax.enable_x64(x64):
        functional, env = (
            cbo_envs.FunctionalEnv(TASKS[env_id], **SHORT[env_id]),
            gym.make(env_id, **SHORT[env_id]),
        )
        plan = calm_plan(functional.task)

        def episode(seed):
            def step(state, action):
                state, *outcome = functional.step(state, action)
                return state, outcome[:3]

            return jax.lax.scan(step, functional.reset(seed)[0], np.concatenate([plan, plan[:1]]))[1]

        observations, rewards, terminated = jax.jit(jax.vmap(episode))(np.arange(3))
        env.reset(seed=2)
        expected = list(zip(*map(env.step, plan), strict=True))
        assert functional.reset(jax.random.key(0))[1].shape == env.observation_space.shape
    np.testing.assert_allclose(observations[2, :4], expected[0], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(rewards[2], [*expected[1], 0], rtol=1e-5)
    assert terminated[2].tolist() == [False, False, False, True, True]
