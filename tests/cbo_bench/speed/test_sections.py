"""Each section of `cbo speed` runs to its table, at a tiny size. No figure is judged."""

import re

import jax
import pytest

from cbo_bench.speed import command, environments, lanes, optimizers, processes, rollouts

ROWS = {
    "simd": 8,
    "rollouts": 4,
    "mjx": 1,
    "envs": 12,
    "optimizers": 4,
    "paper": 3,
    "scaling": 5,
    "startup": 6,
}


@pytest.fixture
def tiny_speed(monkeypatch):
    for module, name, value in [
        (lanes, "PLANS", 16),
        (lanes, "BARE_PLANS", 4),
        (rollouts, "MJX_CASES", [("cartpole", "double-cartpole", 4, 0.16, 1)]),
        (environments, "COUNT", 4),
        (environments, "GYMNASIUM_STEPS", 3),
        (optimizers, "POPULATION", 32),
        (
            processes,
            "_FIRST_COST",
            processes._FIRST_COST.replace("{task}", "tunnel").replace("{backend}", "jax"),
        ),
        (processes, "_SCALING", processes._SCALING.replace("{count}", "20")),
        (processes, "_LONG_RUN", processes._LONG_RUN.replace("2000", "210")),
    ]:
        monkeypatch.setattr(module, name, value)
    was_caching = jax.config.jax_enable_compilation_cache
    yield
    jax.config.update("jax_enable_compilation_cache", was_caching)


@pytest.mark.long
@pytest.mark.parametrize("section", command.SECTIONS)
def test_speed(cbo, tiny_speed, section):
    output = cbo("speed", "--only", section, "--repeats", 1)
    assert len(re.findall(r"  \d[\d.,e+-]*(×|%| ms| s| GB| MB) ", output)) == ROWS[section], output
