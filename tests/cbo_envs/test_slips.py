"""What users get wrong, or do in ways of their own, in any part of the package."""

import multiprocessing
import pickle
from pathlib import Path

import gymnasium as gym
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan

SLIDER = """<mujoco><worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1"/></body></worldbody>
<actuator><motor joint="x"/></actuator></mujoco>"""


def task_of(model):
    return cbo_envs.MujocoTask(
        model, horizon=0.1, num_knots=5, terminal_cost=lambda state: state.qpos[0] ** 2
    )


@pytest.fixture(scope="module")
def problem():
    return cbo_envs.make_problem(task_of(mujoco.MjSpec.from_string(SLIDER)), backend="mujoco")


def test_a_tilde_is_the_home_folder(problem, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    (home / "slider.xml").write_text(SLIDER)
    assert task_of("~/slider.xml").nu == 1
    cbo_envs.export_trajectory(problem, problem.x0, "~/a.npz")
    cbo_envs.save_animation([np.zeros((4, 4, 3), np.uint8)], Path("~/a.gif"))
    assert sorted(file.name for file in home.iterdir()) == ["a.gif", "a.npz", "slider.xml"]


def test_a_result_in_place_of_a_plan_is_named(problem):
    result = cbo_plan.plan(problem, max_evals=1)
    for use in (
        problem.rollout,
        problem.cost,
        lambda plan: problem.cost([plan]),
        lambda plan: cbo_envs.sample_trajectory(problem, plan),
        lambda plan: cbo_envs.render_plan(problem, plan),
        lambda plan: cbo_plan.stabilize(problem, plan),
    ):
        with pytest.raises(ValueError, match=r"Result\. Pass its \.x"):
            use(result)


def test_normalized_rewards_stay_finite_after_a_divergence(problem):
    env = gym.wrappers.NormalizeReward(
        gym.make("cbo/DoubleCartPole-v0", task=problem.task, backend="mujoco").unwrapped
    )
    env.reset()
    _, first, terminated, _, info = env.step(np.array([1e12]))
    assert terminated and info["diverged"]
    env.reset()
    assert np.isfinite([first, *(env.step(np.ones(1))[1] for _ in range(5))]).all()


def plan_in_a_worker(problem, replies):
    for use in (lambda: cbo_plan.plan(problem, max_evals=500), lambda: cbo_plan.Controller(problem, 0.02)):
        with pytest.raises(RuntimeError) as refusal:
            use()
        replies.send(str(refusal.value))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_use_spawn(problem):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    worker = context.Process(target=plan_in_a_worker, args=(problem, theirs))
    worker.start()
    try:
        assert all(ours.poll(30) and "Use spawn" in ours.recv() for _ in range(2))
    finally:
        worker.kill()


def test_an_accelerator_gets_whole_float32_products(monkeypatch):
    task = cbo_envs.JaxTask(
        lambda x, u, dt: jnp.eye(2) @ x + u,
        [1.0, 2.0],
        nu=2,
        horizon=1,
        num_knots=3,
        interpolation="linear",
        running_cost=lambda x, u: u @ u,
        terminal_cost=lambda x: x @ x,
    )
    problem = cbo_envs.make_problem(task)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    products = [
        line
        for line in jax.jit(problem.cost).lower(np.zeros((4, 3, 2))).as_text().splitlines()
        if "dot_general" in line
    ]
    assert len(products) == 4
    assert all("HIGHEST" in line for line in products)


def test_pickles_find_the_modules_that_earlier_releases_named():
    for module, name in (("task", "Task"), ("mujoco_task", "MujocoTask"), ("jax_task", "JaxTask")):
        assert pickle.loads(f"ccbo_envs.{module}\n{name}\n.".encode()) is getattr(cbo_envs, name)
    for module, name in (("policies.policy", "ObservationPolicy"), ("problems.problem", "Rollout")):
        assert pickle.loads(f"ccbo_envs.{module}\n{name}\n.".encode()) is getattr(cbo_envs, name)
    assert pickle.loads(b"ccbo_envs.core.twins\ngauged\n.").__name__ == "with_constraint_terms"
