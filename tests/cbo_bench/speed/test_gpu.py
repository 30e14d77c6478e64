"""The verdicts and the clock of `cbo gpu`. `make gpu` runs all of it."""

import re
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

import cbo_envs
from cbo_bench.speed.gpu import agreement, survey

TUNNEL = ("gpu", "--only", "tunnel")


@pytest.fixture(autouse=True)
def _with_the_environment_restored(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "1")
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@pytest.fixture
def spoil(monkeypatch):
    """Passes the backends' costs through a function, at two sizes of batch."""
    monkeypatch.setattr(survey, "SMALL", survey.SMALL._replace(plans=(16, 200), seconds=0.01))
    cost = cbo_envs.Problem.cost
    return lambda change: monkeypatch.setattr(
        cbo_envs.Problem, "cost", lambda problem, plans: change(problem, cost(problem, plans))
    )


def test_it_says_that_it_is_on_a_cpu_and_agrees(cbo):
    output = cbo(*TUNNEL)
    assert "no accelerator" in output or jax.default_backend() != "cpu"
    assert "| tunnel on jax | NumPy, float64 |" in output
    assert "Every backend agrees" in output
    assert "skipped" not in output


@pytest.mark.slow
def test_an_accelerator_gets_every_size(cbo, monkeypatch):
    """The CPU plays the accelerator, and the cartpole's closed form plays MJX."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(survey, "FULL", survey.FULL._replace(seconds=0.01, iterations=2))
    monkeypatch.setattr(survey.optimizers, "paper_methods", lambda: ("mppi",))
    monkeypatch.setattr(
        survey.Survey, "_problem", lambda _, case: cbo_envs.make_problem(case.task, backend="jax")
    )
    output = cbo("gpu", "--only", "paper")
    assert "no accelerator" not in output
    assert "Compiling double-cartpole on mjx, 3,000 plans" in output
    assert re.search(r"\| double-cartpole on mjx (\| +[\d,]+ ){4}\|", output)
    assert re.search(r"\| mppi +(\| +[\d,.e-]+ ){3}\|", output)


def left_to_c(problem, costs):
    problem.rescored += len(costs)
    return costs


@pytest.mark.parametrize(
    "change",
    [
        lambda _, costs: 1.001 * costs,
        lambda _, costs: np.nan * costs,
        lambda _, costs: np.where(np.arange(len(costs)) < 170, costs, np.roll(costs, 1)),
        left_to_c,
    ],
    ids=["slightly off", "NaN", "the end of a large batch", "all left to C"],
)
def test_a_mismatch_is_an_error(cbo, spoil, change):
    spoil(change)
    assert "MISMATCH: tunnel on jax, 200 plans" in cbo(*TUNNEL, code=1)


def test_one_plan_that_rounding_sends_another_way_is_no_mismatch(cbo, spoil):
    spoil(lambda _, costs: costs + 1e4 * (np.arange(len(costs)) % agreement.PROBES == 3))
    cbo(*TUNNEL)


@pytest.mark.parametrize("name", ["double-cartpole", "g1-humanoid", "g1-walk"])
@pytest.mark.slow
def test_at_full_length_float32_passes_and_actuators_that_are_one_percent_off_do_not(name):
    problem = cbo_envs.make_problem(name, backend="simd32")
    assert agreement.check(problem, agreement.PROBES)[0].holds

    def weaker(plans):
        return problem.cost(problem.x0 + 0.99 * (plans - problem.x0))

    wrong = types.SimpleNamespace(task=problem.task, rescored=0, cost=weaker)
    assert not agreement.check(wrong, agreement.PROBES)[0].holds


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        ("RESOURCE_EXHAUSTED: Out of memory", 0, "Out of memory: tunnel on jax, 200 plans"),
        ("INTERNAL: no kernel", 1, "FAILED: tunnel on jax, 200 plans: RuntimeError: INTERNAL"),
    ],
)
def test_a_batch_that_fails_leaves_the_other_results(cbo, spoil, error, code, message):
    def fail_if_large(_, costs):
        if len(costs) > 16:
            raise RuntimeError(error)
        return costs

    spoil(fail_if_large)
    output = cbo(*TUNNEL, code=code)
    assert message in output
    assert "agrees |" in output


def test_a_batch_that_would_take_too_long_is_skipped_and_named(cbo, monkeypatch):
    monkeypatch.setattr(survey, "SMALL", survey.SMALL._replace(plans=(16, 10**12)))
    output = cbo(*TUNNEL)
    assert "skipped |" in output
    assert "more than --minutes 7.5" in output
    assert "Out of memory" not in output


@pytest.mark.slow
def test_a_compilation_that_never_ends_does_not_hold_back_the_verdict():
    code = """
import sys, threading, time
from cbo_bench.speed.gpu import agreement, command
agreement.check = lambda *_: threading.Event().wait()
sys.exit(command.check_accelerator(["tunnel"], 0.02, time.monotonic()))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.returncode == 3, done.stderr
    assert "NOT CHECKED: tunnel on jax" in done.stdout


def test_bad_flags_are_named(cbo):
    assert "Did you mean 'g1-walk'" in cbo("gpu", "--only", "g1-wlak", code=2)
    assert "--minutes must be above 0" in cbo("gpu", "--minutes", "nan", code=2)
