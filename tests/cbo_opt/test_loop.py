"""`minimize` and `run`."""

import signal
import time

import numpy as np
import pytest

import cbo_opt

ZERO = np.zeros(2)


def sphere(x):
    return ((x - 1) ** 2).reshape(len(x), -1).sum(axis=1)


@pytest.mark.parametrize(
    ("rule", "reason", "holds"),
    [
        ({"max_evals": 100}, "max_evals", lambda result: result.evaluations == 100),
        ({"max_iterations": 3}, "max_iterations", lambda result: result.iterations == 3),
        ({"target_cost": 1e-3}, "target_cost", lambda r: r.cost <= 1e-3 < r.history["best_cost"][-2]),
        ({"stall_iterations": 5}, "stall", lambda r: len(set(r.history["best_cost"][-6:])) == 1),
        (
            {"callback": [id, lambda optimizer: optimizer.iterations == 2]},
            "callback",
            lambda r: r.iterations == 2,
        ),
    ],
)
def test_each_stopping_rule_names_itself(rule, reason, holds):
    result = cbo_opt.minimize(sphere, ZERO, 1, population=16, **rule)
    assert result.stop_reason == reason
    assert holds(result)


def test_seconds_stop_a_run():
    result = cbo_opt.minimize(lambda x: time.sleep(0.05) or sphere(x), ZERO, 1, max_seconds=0.01)
    assert (result.stop_reason, result.evaluations) == ("max_seconds", 1)


def test_ctrl_c_returns_the_best_so_far():
    seen = []

    def cost(x):
        if len(seen) == 3:
            raise KeyboardInterrupt
        seen.append(sphere(x).min())
        return sphere(x)

    result = cbo_opt.minimize(cost, ZERO, 1, population=16)
    assert (result.stop_reason, result.cost) == ("interrupted", min(seen))


def test_a_scalar_function_may_even_overwrite_its_argument():
    def cost(x):
        x -= 1
        return float(x @ x)

    assert cbo_opt.minimize(
        cost, [0, 0], 1, population=16, vectorized=False, max_evals=3000
    ).x == pytest.approx([1, 1], abs=1e-4)
    with pytest.raises(ValueError, match="vectorized=False"):
        cbo_opt.minimize(lambda x: (x**2).sum(), ZERO, 1)


def test_ctrl_c_in_an_update_waits_for_its_end(monkeypatch):
    optimizer = cbo_opt.make("pycma", np.ones(3), 1.0, population=8)
    update, updated = optimizer._engine.tell, []

    def pressed_meanwhile(x, costs):
        signal.raise_signal(signal.SIGINT)
        updated.append(update(x, costs))

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    monkeypatch.setattr(optimizer._engine, "tell", pressed_meanwhile)
    result = cbo_opt.run(optimizer, lambda x: (x**2).sum(axis=1))
    assert (result.stop_reason, result.evaluations, len(updated)) == ("interrupted", 9, 1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
