"""The learner on worlds whose best actions are known."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

from cbo_plan.learning import ppo, training

SETTINGS = ppo.Settings(
    (32,),
    (32,),
    jax.nn.relu,
    steps=8,
    epochs=2,
    minibatches=4,
    discount=0.5,
    trace=0.5,
    spread=0.5,
    entropy=0,
    rate=1e-2,
)
CODES = np.array([[1.0], [-1.0]])


class Mirror:
    """The best action is the input in phase 0, and minus the input in phase 1."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.draw()

    def draw(self):
        inputs = self.rng.uniform(-1, 1, (128, 1)).astype(np.float32)
        self.seen = ppo.Seen(inputs, inputs, self.rng.integers(2, size=128, dtype=np.int32))

    def best(self):
        return self.seen.actor * (1 - 2 * self.seen.phase[:, None]).astype(np.float32)

    def step(self, actions):
        rewards = -((actions - self.best())[:, 0] ** 2)
        self.draw()
        return rewards, np.zeros(128, bool), np.zeros(128, bool)


def new_learner(settings=SETTINGS):
    return ppo.Learner([Mirror(0), Mirror(1)], 1, CODES, settings, 0)


def miss(learner):
    worlds = Mirror(2)
    return np.abs(learner.act(worlds.seen) - worlds.best()).mean()


@pytest.mark.parametrize("teacher", [None, Mirror.best])
def test_it_learns_a_gain_whose_sign_goes_with_the_phase(teacher):
    learner = new_learner()
    assert miss(learner) > 0.4
    for share in np.linspace(0, 1, 60):
        learner.improve(ppo.pace_at(share), teacher)
    assert miss(learner) < 0.08
    assert learner.steps == 60 * 8 * 256


def test_advantages_by_hand():
    rewards, values = np.ones((3, 3)), np.tile([[1.0], [2], [3], [4]], 3)
    ended, cut_off = np.zeros((2, 3, 3), bool)
    ended[1, 1] = cut_off[1, 2] = True
    found = ppo.estimate_advantages(rewards, values, ended, cut_off, 0.5, 0.5)
    # The differences in time are 1, 0.5 and 0, and each passes a quarter on. An end makes the second -1.
    np.testing.assert_allclose(found.T, [[1.125, 0.5, 0], [0.75, -1, 0], [1, 0, 0]])


@pytest.fixture
def clock(monkeypatch):
    """Each round takes a second."""
    monkeypatch.setattr(training.time, "perf_counter", itertools.count().__next__)


def test_training_keeps_its_best_actor_and_stops_when_it_stalls(clock):
    learner, scores, biases = new_learner(), iter([1, 2, 5, *[4] * 100]), []

    def trial():
        biases.append(np.array(learner.actor.network.biases[-1]))
        return next(scores)

    run = training.Training(learner, trial, learner.actor.network)
    list(run.rounds(learner.improve, 400))
    assert 250 < run.seconds < 300
    np.testing.assert_array_equal(run.best.biases[-1], biases[2])
    assert biases[2] != biases[-1]


def test_scores_that_still_scatter_are_no_stall(clock):
    learner = new_learner()
    run = training.Training(learner, itertools.cycle([3.4, 3.0]).__next__, learner.actor.network)
    list(run.rounds(lambda pace: None, 400))
    assert run.seconds == 400


def test_training_that_gains_uses_its_time_and_goes_on_from_its_arrays(clock):
    def new_training(settings=SETTINGS):
        learner = new_learner(settings)
        return training.Training(learner, iter(range(1, 100)).__next__, learner.actor.network)

    first, second, paces = new_training(), new_training(), []
    list(first.rounds(first.learner.improve, 40))
    second.restore(first.arrays())
    assert (second.seconds, miss(second.learner)) == (40, miss(first.learner))
    assert not list(second.rounds(paces.append, 40))
    list(second.rounds(paces.append, 200))
    assert (len(paces), paces[0], paces[-1]) == (160, 1, ppo.LEAST_PACE)
    with pytest.raises(ValueError, match="does not fit"):
        new_training(dataclasses.replace(SETTINGS, actor=(8,))).restore(first.arrays())
