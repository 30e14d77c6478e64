"""One value has one meaning, in whichever package it is given."""

import jax.numpy as jnp
import numpy as np
import pytest

import cbo_envs
import cbo_opt

COUNTS = {
    "population": lambda n: cbo_opt.make("cem", np.zeros(2), 1, population=n).population,
    "samples": lambda n: cbo_envs.Randomization(samples=n).samples,
    "knots": lambda n: len(cbo_envs.splines.resample(np.zeros((2, 1)), n)),
}


@pytest.mark.parametrize("count", COUNTS.values(), ids=COUNTS)
def test_a_count_is_any_whole_number(count):
    for value in (8, 8.0, np.int8(8), np.float32(8), np.array(8), jnp.array(8)):
        assert repr(count(value)) == "8"
    for value in (8.5, "8", True, np.True_, np.nan, np.inf, -8, [8], 8j):
        with pytest.raises(ValueError, match="must be a whole number"):
            count(value)


@pytest.mark.parametrize("value", ["1", True, np.nan, 10**400, np.array("1"), np.complex64(1), [1.0]])
def test_what_is_no_number_is_refused_alike(value):
    with pytest.raises(ValueError, match="dt must be a finite number"):
        cbo_opt.make("cbo", np.zeros(2), 1, dt=value)
    with pytest.raises(ValueError, match="mass must be a finite number"):
        cbo_envs.Randomization(mass=value)


def test_a_switch_may_be_numpys():
    assert cbo_opt.CBO(memory=np.True_).memory is True
