"""No library is weakened by its wrapper: with the same settings and seed, it takes the very same steps."""

import subprocess
import sys

import cma
import jax
import numpy as np
import pytest
from cbo_baselines.nevergrad import import_nevergrad
from evosax.algorithms import algorithms

import cbo_opt

DIMENSION, POPULATION, GENERATIONS = 5, 16, 20
SEED = int(np.random.SeedSequence(0).generate_state(1)[0])  # what a wrapper derives from seed 0


def cost(x):
    return (np.asarray(x) - 1) ** 2 @ np.logspace(0, 2, DIMENSION)


def wrapped(method, **settings):
    optimizer = cbo_opt.make(
        method, np.zeros(DIMENSION), 1, population=POPULATION, max_evals=POPULATION * GENERATIONS, **settings
    )
    for _ in range(GENERATIONS):
        x = optimizer.ask()
        optimizer.tell(x, cost(x))
    return optimizer.best_cost


@pytest.mark.parametrize("bounds", [None, (-2, 0.5)])
@pytest.mark.parametrize("diagonal", [False, True])
def test_pycma(diagonal, bounds):
    options = {"seed": SEED, "popsize": POPULATION, "verbose": -9, "verb_log": 0, "CMA_diagonal": diagonal}
    bare = cma.CMAEvolutionStrategy(
        np.zeros(DIMENSION), 1, options | ({"bounds": list(bounds)} if bounds else {})
    )
    for _ in range(GENERATIONS):
        x = bare.ask()
        bare.tell(x, cost(x).tolist())
    assert wrapped("pycma", diagonal=diagonal, bounds=bounds) == pytest.approx(bare.result.fbest, rel=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["NGOpt", "TwoPointsDE", "PSO", "OnePlusOne"])
def test_nevergrad(name):
    ng = import_nevergrad()
    np.random.seed(SEED)
    point = ng.p.Array(init=np.zeros(DIMENSION))
    point.random_state = np.random.RandomState(SEED)
    bare, best = ng.optimizers.registry[name](point, POPULATION * GENERATIONS, POPULATION), np.inf
    for _ in range(GENERATIONS):
        for candidate in [bare.ask() for _ in range(POPULATION)]:
            bare.tell(candidate, value := float(cost(candidate.value)))
            best = min(best, value)
    assert wrapped(f"nevergrad:{name}") == pytest.approx(best, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("name", ["CMA_ES", "Sep_CMA_ES", "SNES", "DifferentialEvolution"])
def test_evosax(name):
    def keys():
        key = jax.random.key(SEED)
        while True:
            key, fresh = jax.random.split(key)
            yield fresh

    first = cbo_opt.make("cbo", np.zeros(DIMENSION), 1, population=POPULATION).ask()
    with jax.enable_x64(True):
        bare, key = algorithms[name](POPULATION, np.zeros(DIMENSION)), keys()
        start = (first, cost(first)) if name == "DifferentialEvolution" else (np.zeros(DIMENSION),)
        state = bare.init(next(key), *start, params := bare.default_params)
        for _ in range(GENERATIONS + 1 - len(start)):
            x, state = bare.ask(next(key), state, params)
            state, _ = bare.tell(next(key), x, cost(x), state, params)
    assert wrapped(f"evosax:{name}") == pytest.approx(float(state.best_fitness), rel=1e-6)


def test_sequential_solvers_in_nevergrad_never_hang():
    code = """
import numpy as np, cbo_opt
kept = []
for name, population in (("NGOptRW", 16), ("Powell", 16), ("Powell", 1), ("NGOptRW", 1)):
    try:
        optimizer = cbo_opt.make(f"nevergrad:{name}", np.ones(3), 1, population=population, max_evals=500)
        kept.append(optimizer)
        print(cbo_opt.run(optimizer, lambda x: (x**2).sum(axis=1), max_iterations=20).iterations)
    except ValueError as error:
        print("population=1" in str(error))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, check=True
    )
    assert done.stdout.split() in (["True", "True", "20", "20"], ["20", "True", "20", "20"])


def test_a_missing_extra_is_named_and_spoils_nothing(monkeypatch):
    monkeypatch.setitem(sys.modules, "nevergrad", None)
    assert "pycma" in cbo_opt.available()
    assert not [name for name in cbo_opt.available() if "nevergrad" in name]
    with pytest.raises(ImportError, match=r"cbo-robotics\[baselines\]"):
        cbo_opt.make("nevergrad:PSO", np.zeros(2), 1)


def test_pycma_runs_long_after_converging_and_in_one_dimension():
    for dimension in (1, 3):
        result = cbo_opt.minimize(
            lambda x: (x**2).sum(axis=1), np.ones(dimension), 1, "pycma", bounds=(-2, 2), max_evals=6000
        )
        assert result.cost < 1e-15


def test_a_third_party_joins_through_the_entry_point_group(tmp_path):
    (tmp_path / "guess.py").write_text("from cbo_opt import CEM as Guess")
    (metadata := tmp_path / "guess-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: guess\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        "[cbo_opt.optimizers]\nguess = guess:Guess\nbroken = absent:Thing\n"
    )
    code = """
import cbo_opt
assert "guess" in cbo_opt.available() and "broken" not in cbo_opt.available()
assert cbo_opt.make("guess", [0.0], 1, population=7, elites=3).ask().shape == (7, 1)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
