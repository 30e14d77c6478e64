"""Errors name their cause."""

import numpy as np
import pytest

import cbo_opt

ZERO = np.zeros(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "cbo-adaptiv"}, "Did you mean 'cbo-adaptive'"),
        ({"method": "evosax:CMAES"}, "Did you mean 'CMA_ES'"),
        ({"method": "nevergrad:TwoPointDE"}, "Did you mean 'TwoPointsDE'"),
        ({"method": "pycma", "diagonl": True}, "Did you mean 'diagonal'"),
        ({"method": "evosax:SNES", "std_ini": 1}, "Did you mean 'std_init'"),
        ({"sigmaa": 1}, "Did you mean 'sigma'"),
        ({"noise": "isotropik"}, "Did you mean 'isotropic'"),
        ({"bounds": ([0, 1], [1, 0])}, "low is above high at coordinate 1"),
        ({"bounds": ([0, 0, 0], 1)}, "broadcast"),
        ({"sigma0": 0}, "sigma0 must be finite and above 0"),
        ({"x0": [np.nan]}, "x0 must"),
        ({"population": 2.5}, "population must be a whole number"),
        ({"rho": -1}, "rho must be 0 or more"),
        ({"rho": "high"}, "rho must be a finite number"),
        ({"rho": 1, "ess": 2}, "not both"),
        ({"memory": "yes"}, "true or false"),
        ({"method": "cem", "population": 4, "elites": 5}, "more than the population"),
        *(
            ({"method": method, "max_eval": 9}, "Did you mean 'max_evals'")
            for method in ("cbo-adaptive", "pycma", "evosax:SNES", "nevergrad:PSO")
        ),
        ({"maxiter": 9}, "Did you mean 'max_iterations'"),
        ({"popsize": 9}, "Did you mean 'population'"),
        ({"method": "cmaes"}, "Did you mean 'pycma'"),
        ({"max_seconds": 9}, "an argument of minimize and run"),
        ({"elites": 9}, "belongs to cem, icem, cma"),
        ({"method": "cem", "sigma": 1}, "The first spread is sigma0"),
        ({"sigma": 1, "sigma.end": 2}, "Give sigma once"),
        ({"sigma": {"end": 2}}, "sigma: a schedule needs a start"),
        ({"sigma": {"start": 1, "ende": 2}}, "sigma: .*Did you mean 'end'"),
        ({"sigma": {"start": 1, "end": 0}}, "sigma: the exponential schedule's end must be above 0"),
        ({"dt": {"start": 1, "end": 2}}, "dt .* takes no schedule"),
        ({"dt": 10**400}, "dt must be a finite number"),
        ({"method": "pycma", "options": 3}, "options must be a dict"),
        ({"stages": [{}, {"sigma": 0}], "max_evals": 99}, "Stage 2: a stage's sigma"),
        ({"stages": [{}]}, "need max_evals"),
        ({"stages": [{}, {"settings": {"sigmaa": 1}}], "max_evals": 99}, "Did you mean 'sigma'"),
        ({"stages": [{"settings": 3}], "max_evals": 99}, "settings must be a dict"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        cbo_opt.make(**{"method": "cbo", "x0": ZERO, "sigma0": 1} | arguments)


def test_no_suggestion_is_better_than_a_far_one():
    with pytest.raises(ValueError, match=r"'general'\. Expected"):
        cbo_opt.make("cbo", ZERO, 1, general=1)
