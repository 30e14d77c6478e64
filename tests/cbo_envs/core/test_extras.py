"""References, changes of the control, weights and early termination, by hand on every backend."""

import pickle

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
from cbo_envs.backends.selection import get_simulator
from cbo_envs.backends.simulator import stack
from cbo_envs.envs.single import TaskEnv
from cbo_envs.envs.vector import TaskVectorEnv

# A free 1 kg slider, in steps of 0.1 s. After n steps under the force f, it is at f n (n + 1) / 200.
XML = """<mujoco><option timestep="0.1" gravity="0 0 0"/><worldbody><body><joint name="x" type="slide"/>
<geom size=".1" mass="1"/></body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""
BACKENDS = ["mujoco", "simd", "simd32", "mjx"]
PRICE = 1000.0


def slider(**options):
    return cbo_envs.MujocoTask(mujoco.MjSpec.from_string(XML), **{"horizon": 0.9, "num_knots": 3} | options)


@pytest.fixture(scope="module")
def task():
    """All in one, so that MJX compiles once. The reference is 10 t in its first column, until t = 0.6."""
    return slider(
        running_cost=lambda state, control: {
            "alive": 1.0,
            "change": state.control_change[0] ** 2,
            "track": state.reference[0],
        },
        terminal_cost=lambda state: {"end": state.reference[1] + 0 * state.qpos[0]},
        reference=[[0, 0], [3, 0], [6, 7]],
        reference_dt=0.3,
        terminate=lambda state: state.qpos[0] > 1,
        termination_cost=PRICE,
        success_cost=1e6,
    )


def near(expected):
    return pytest.approx(expected, rel=1e-5, abs=1e-6)


CALM = np.array([[1.0], [-1], [0]])
CALM_TERMS = {
    "alive": 0.9,
    "change": 0.3 * (1 + 4 + 1),
    "track": 0.1 * (15 + 3 * 6),
    "end": 7,
    "termination": 0,
}


@pytest.mark.parametrize("backend", BACKENDS)
class TestOnEveryBackend:
    def test_terms_by_hand(self, task, backend):
        problem = cbo_envs.make_problem(task, backend=backend)
        rollout = problem.rollout(CALM)
        assert rollout.terms == near(CALM_TERMS)
        assert (rollout.terminated, rollout.success, len(rollout.times)) == (False, True, 4)
        assert problem.cost(CALM[None])[0] == near(sum(CALM_TERMS.values()))

    @pytest.mark.parametrize(("force", "steps"), [(200, 1), (20, 3), (8, 5), (2.5, 9)])
    def test_a_rollout_ends_at_the_first_step_that_terminates(self, task, backend, force, steps):
        problem, plan = cbo_envs.make_problem(task, backend=backend), np.full((3, 1), force)
        expected = {
            "alive": 0.1 * steps,
            "change": 0.1 * min(steps, 3) * force**2,
            "track": 0.1 * np.minimum(np.arange(steps), 6).sum(),
            "end": 0,
            "termination": PRICE * (1 + (9 - steps) / 9),
        }
        rollout = problem.rollout(plan)
        assert rollout.terms == near(expected)
        assert (rollout.terminated, rollout.success) == (True, False)
        assert rollout.times == near([*np.arange(0, steps, 3) / 10, steps / 10])
        assert rollout.states["qpos"][-1, 0] == near(force * steps * (steps + 1) / 200)
        costs = problem.cost([plan, CALM] * 9)
        assert costs == near([sum(expected.values()), sum(CALM_TERMS.values())] * 9)

    @pytest.mark.parametrize(("force", "knots"), [(200, 1), (20, 1), (8, 2), (2.5, 3), (1, 3)])
    def test_an_episode_terminates_in_that_knot_and_earns_minus_the_cost(self, task, backend, force, knots):
        env, plan, steps = TaskEnv(task, backend), np.full((3, 1), force), []
        env.reset()
        for action in plan[:knots]:
            to_go = env.rollout_cost(plan[None])[0]
            steps.append(env.step(action))
        _, rewards, terminated, truncated, infos = zip(*steps, strict=True)
        assert (terminated, any(truncated)) == ((False,) * (knots - 1) + (True,), False)
        assert (infos[-1]["ended_early"], infos[-1]["is_success"]) == (force > 1, force == 1)
        assert -sum(rewards) == near(cbo_envs.make_problem(task, backend=backend).cost(plan[None])[0])
        assert -rewards[-1] == near(to_go)

    def test_other_references_and_weights_compile_nothing(self, task, backend, caplog):
        problem = cbo_envs.make_problem(task, backend=backend)
        problem.cost(CALM[None]), problem.rollout(CALM)
        with jax.log_compiles():
            changed = problem.with_weights({"change": 2, "end": 3}).with_weights({"alive": 0})
            changed = changed.with_reference([[5, 1], [5, 1], [5, 2]], dt=1.8)
            cost, terms = changed.cost(CALM[None])[0], changed.rollout(CALM).terms
        assert "Compiling" not in caplog.text
        assert terms == near({"alive": 0, "change": 3.6, "track": 4.5, "end": 3, "termination": 0})
        assert cost == near(11.1)
        assert changed.rollout(np.full(3, 200)).terms["termination"] == near(3 * PRICE * 17 / 9)
        assert problem.cost(CALM[None])[0] == near(sum(CALM_TERMS.values()))

    def test_the_rest_of_a_plan_from_a_later_state(self, task, backend):
        problem = cbo_envs.make_problem(task, backend=backend)
        later = problem.starting_at(jax.tree.map(lambda leaf: leaf[1], problem.rollout(CALM).states))
        rest = get_simulator(task, backend).cost(later.start, CALM[None], 1)
        assert rest[0] == near(0.6 + 0.3 * (4 + 1) + 0.1 * (12 + 18) + 7)


@pytest.mark.parametrize("backend", ["mujoco", "simd"])
class TestOnTheQuickBackends:
    def test_ending_early_is_never_cheaper(self, backend):
        """Though time costs, speed earns, and the last state of a rollout that goes on is dear."""
        task = slider(
            running_cost=lambda state, control: 1e4 - 1e3 * state.qvel[0],
            terminal_cost=lambda state: 1e5 * (state.qpos[0] - 5) ** 2,
            terminate=lambda state: state.qpos[0] > 1,
        )
        plans = np.array([0, 2, 2.5, 3, 8, 20, 200])[:, None] * np.ones(3)
        costs = cbo_envs.make_problem(task, backend=backend).cost(plans)
        assert costs[:2].max() < costs[2]
        assert (np.diff(costs[2:]) > 0).all()

    def test_a_blow_up_after_the_end_does_not_count(self, task, backend):
        problem, plan = cbo_envs.make_problem(task, backend=backend), np.array([[200], [1e10], [1e10]])
        expected = 0.1 + 4000 + PRICE * 17 / 9
        assert (problem.cost(plan[None])[0], problem.rollout(plan).cost) == near((expected, expected))

    def test_a_knot_played_step_by_step_costs_the_same(self, task, backend):
        simulator, state, change = get_simulator(task, backend), stack([task.start(None)]), 0
        for control in CALM.repeat(3, axis=0):
            state, terms, _ = simulator.advance(state, control[None, None])
            change += terms["change"][0]
        assert change == near(CALM_TERMS["change"])

    def test_splines_change_by_their_knots_and_worlds_share_the_extras(self, task, backend):
        problem = cbo_envs.make_problem(task, backend=backend, interpolation="cubic", robust={"mass": 0.1})
        problem = problem.with_weights({"change": 2}).with_reference([[1, 1]])
        assert problem.sample_costs(CALM[None])[0] == near([0.9 + 3.6 + 0.9 + 1] * 8)


def test_in_a_vector_environment_each_episode_ends_and_starts_again_alone(task):
    envs, forces = TaskVectorEnv(task, 3), np.array([[200], [8], [1]])
    envs.reset()
    ends = [envs.step(forces)[2].tolist() for _ in range(3)]
    assert ends == [[True, False, False], [False, True, False], [True, False, True]]


@pytest.mark.features
def test_the_functional_environment_terminates_alike(task):
    env, rewards, ends = cbo_envs.FunctionalEnv(task), [], []
    state, step = env.reset(0)[0], jax.jit(env.step)
    for _ in range(3):
        state, _, reward, terminated, info = step(state, np.array([8.0]))
        rewards.append(reward)
        ends.append((terminated, info["ended_early"]))
    assert ends == [(False, False), (True, True), (True, False)]
    assert -sum(rewards) == near(0.5 + 0.3 * 64 + 1 + PRICE * 13 / 9)


def test_a_controllers_problem_keeps_its_reference_and_weights(task):
    problem = cbo_envs.make_problem(task, backend="mujoco")
    data = mujoco.MjData(task.model)
    data.time, data.ctrl = 0.3, 1
    measured = problem.starting_at(data).rollout(CALM).terms
    assert (measured["change"], measured["track"]) == near((0.3 * (0 + 4 + 1), 0.1 * (12 + 6 * 6)))
    own = pickle.loads(pickle.dumps(problem.with_reference([[2, 0]]).with_weights({"track": 10})))
    assert own.starting_at(problem.start).rollout(CALM).terms["track"] == near(18)
    assert task.replace(reference_dt=None).replace(horizon=9).start(None)["reference_times"][1] == 0.45


def test_weights_on_any_task():
    task = cbo_envs.JaxTask(
        lambda x, u, dt: x + u,
        [0.0],
        nu=1,
        horizon=1,
        num_knots=1,
        running_cost=lambda x, u: u[0],
        terminal_cost=jnp.sum,
        success_cost=5,
    )
    problem = cbo_envs.make_problem(task).with_weights({"terminal": 10}).starting_at(np.ones(1))
    assert problem.weights == {"running": 1, "terminal": 10}
    assert problem.cost([[1.0]]) == jax.jit(problem.cost)(np.ones((1, 1))) == problem.rollout([1]).cost == 21
    assert problem.rollout([1]).success


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda problem: problem.with_weights({"trak": 1}), "Did you mean 'track'"),
        (lambda problem: problem.with_weights({"termination": 0}), "Unknown cost term"),
        (lambda problem: problem.with_weights({"track": -1}), "0 or more"),
        (lambda problem: problem.with_reference([1, 2]), r"rows of shape \(2,\)"),
        (lambda problem: problem.with_reference([[1, np.nan]]), "finite"),
        (lambda problem: problem.with_reference(np.zeros((10**6, 2))), "the limit is 1,000,000"),
        (lambda problem: problem.task.replace(terminate=lambda state: state.qpos[0]), "one boolean"),
        (lambda _: cbo_envs.make_problem("tunnel").with_reference([1]), "tunnel has no reference"),
    ],
)
def test_mistakes_are_named(task, mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(cbo_envs.make_problem(task, backend="mujoco"))


@pytest.mark.parametrize(
    ("option", "parts"),
    [
        ({"reference": [[0, 0], [3, 0], [6, 8]]}, {"reference"}),
        ({"reference_dt": 0.2}, {"reference"}),
        ({"termination_cost": 5}, {"termination cost"}),
        ({"terminate": lambda state: state.qpos[0] > 2}, {"running cost", "terminal cost"}),
        ({"qvel": [1]}, {"start"}),
    ],
)
def test_the_fingerprint_covers_them(task, option, parts):
    before, after = task.fingerprint(), task.replace(**option).fingerprint()
    assert {name for name in before if before[name] != after[name]} == parts
