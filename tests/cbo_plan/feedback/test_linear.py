import mujoco
import numpy as np
import scipy.linalg

from cbo_plan.feedback.linear import Linearizer
from cbo_plan.feedback.lqr import Prices, lqr_gains
from cbo_plan.feedback.motion import whole_state

SLIDER = """
<mujoco>
  <option timestep="0.1"/>
  <worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size="0.1" mass="2"/></body></worldbody>
  <actuator><motor joint="x"/></actuator>
</mujoco>
"""


def test_a_mass_has_the_derivatives_of_semi_implicit_euler():
    model = mujoco.MjModel.from_xml_string(SLIDER)
    (a,), (b,) = Linearizer(model).along([whole_state(model, mujoco.MjData(model))])
    np.testing.assert_allclose(a, [[1, 0.1], [0, 1]], atol=1e-8)
    np.testing.assert_allclose(b, [[0.005], [0.05]], atol=1e-8)


def test_early_gains_are_scipys_stationary_ones_and_the_last_looks_one_step_ahead():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    q, r, final = (rng.uniform(1, 3, size) for size in (4, 2, 4))
    gains = lqr_gains(np.tile(a, (200, 1, 1)), np.tile(b, (200, 1, 1)), Prices(q, r, final))
    stationary = scipy.linalg.solve_discrete_are(a, b, np.diag(q), np.diag(r))
    for gain, value in ((gains[0], stationary), (gains[-1], np.diag(final))):
        np.testing.assert_allclose(gain, np.linalg.solve(np.diag(r) + b.T @ value @ b, b.T @ value @ a))


def test_an_instability_that_no_control_reaches_leaves_gains_finite():
    a, b = np.tile(np.diag([1.0, 100.0]), (500, 1, 1)), np.tile([[1.0], [0.0]], (500, 1, 1))
    gains = lqr_gains(a, b, Prices(np.ones(2), np.ones(1), np.ones(2)))
    assert np.isfinite(gains).all()
    np.testing.assert_allclose(gains[-1], [[0.5, 0]])
