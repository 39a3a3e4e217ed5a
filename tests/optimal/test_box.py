import numpy as np
import pytest
from scipy.optimize import lsq_linear

from spod_fenicsx.optimal.box import box_minimum


@pytest.mark.parametrize("size", [1, 3, 10])
def test_the_minimum_in_a_box_is_that_of_bounded_least_squares(size):
    generator = np.random.default_rng(size)
    for _ in range(50):
        matrix, wanted = generator.standard_normal((size + 2, size)), generator.standard_normal(size + 2)
        lower, upper = -generator.choice([0, 0.3, np.inf], size), generator.choice([0.1, np.inf], size)
        hessian, x, free, inverse = matrix.T @ matrix, np.empty(size), np.empty(size, bool), np.empty((size, size))
        assert box_minimum(hessian, -wanted @ matrix, lower, upper, x, free, inverse)
        np.testing.assert_allclose(x, lsq_linear(matrix, wanted, (lower, upper), method="bvls").x, atol=1e-8)
        np.testing.assert_allclose((inverse @ hessian)[:, free], np.eye(size)[:, free], atol=1e-8)


def test_a_saddle_is_no_minimum():
    room, x, free, inverse = np.ones(2), np.empty(2), np.empty(2, bool), np.empty((2, 2))
    assert not box_minimum(np.diag([1.0, -1.0]), np.ones(2), -room, room, x, free, inverse)
