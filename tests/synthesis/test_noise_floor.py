import numpy as np
import pytest
from scipy.optimize import minimize

from spod_fenicsx.synthesis.lqg import least_cost

ONE = np.ones((1, 1))
WEIGHTS, NOISE = np.diag([1.0, 0.3]), np.array([0.04])


def test_it_is_the_least_cost_that_a_search_over_filters_and_gains_finds():
    a = 1.2

    def cost(point):
        """Of the estimate e = p + share (reading - p) with the prediction p, and u = -gain e."""
        share, gain = point
        estimate = np.array([share, 1 - share, share])  # from the state, the prediction and the noise
        step = np.array([[a, 0, 0] - gain * estimate, (a - gain) * estimate])
        if np.abs(np.linalg.eigvals(step[:, :2])).max() >= 1:
            return 1e9
        covariance = np.diag([0, 0, NOISE[0]])
        for _ in range(300):
            covariance[:2, :2] = step @ covariance @ step.T
        return covariance[0, 0] + 0.3 * gain**2 * estimate @ covariance @ estimate

    found = minimize(cost, [0.5, 0.8], method="Nelder-Mead", options={"fatol": 1e-10}).fun
    assert least_cost(a * ONE, ONE, ONE, WEIGHTS, NOISE) == pytest.approx(found, rel=1e-5)


def test_a_stable_plant_need_not_listen_to_noise():
    assert least_cost(0.9 * ONE, ONE, ONE, WEIGHTS, NOISE) == pytest.approx(0, abs=1e-12)
