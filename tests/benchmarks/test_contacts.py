from pathlib import Path

import numpy as np

from benchmarks import contacts


def test_a_grasp_with_stiff_elliptic_cones_stays_in_the_lanes_and_matches_c():
    problem, plans = contacts.holding(contacts.SCENES["LEAP holds a cylinder"](Path()))
    costs = problem.cost(plans[:48])
    assert problem.rescored == 0
    errors = costs[:8] / problem.on_backend("mujoco").cost(plans[:8]) - 1
    assert np.median(np.abs(errors)) < 1e-3
