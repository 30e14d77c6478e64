"""Each section of `cbo speed` runs to its table, at a tiny size. No figure is judged."""

import re

import jax
import pytest

from cbo_bench.speed import command, environments, optimizers, rollouts

ROWS = {"simd": 8, "rollouts": 4, "envs": 4, "optimizers": 2, "paper": 3}


@pytest.fixture
def tiny_speed(monkeypatch):
    for module, name, value in [
        (rollouts, "PLANS", 16),
        (rollouts, "BARE_PLANS", 4),
        (environments, "GYMNASIUM_STEPS", 3),
        (optimizers, "POPULATION", 32),
    ]:
        monkeypatch.setattr(module, name, value)
    was_caching = jax.config.jax_enable_compilation_cache
    yield
    jax.config.update("jax_enable_compilation_cache", was_caching)


@pytest.mark.long
@pytest.mark.parametrize("section", command.SECTIONS)
def test_speed(cbo, tiny_speed, section):
    output = cbo("speed", "--only", section, "--repeats", 1)
    assert len(re.findall(r"  \d[\d.,e+-]*(×| ms) ", output)) == ROWS[section], output
