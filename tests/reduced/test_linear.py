from dataclasses import replace

import numpy as np
import pytest
from toy import random_model

from spod_fenicsx import optimize
from spod_fenicsx.optimal import TimeGrid


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
def test_a_linear_model_behaves_as_its_tensor(scheme):
    model = replace(random_model(3, parameters=1), grid=TimeGrid(0.2, 15, scheme))
    dynamics = model.dynamics + 0.05 * np.random.default_rng(0).standard_normal(model.dynamics.shape)
    dynamics[:, 2:, 2:] = 0
    nearly = dynamics.copy()
    nearly[-1, -1, -1] = 1e-200
    linear, general = (replace(model, dynamics=tensor).at([0.3]) for tensor in (dynamics, nearly))
    assert linear.is_linear and not general.is_linear
    z, u = np.linspace(-1, 1, 4), np.array([0.2, -0.1])
    v = np.concatenate([[1], z, u])
    np.testing.assert_allclose(linear.dynamics @ v @ v, general.dynamics @ v @ v, atol=1e-13)
    np.testing.assert_allclose(linear.steady_state(u, z), general.steady_state(u, z), atol=1e-9)
    optima = [optimize(system, z).trajectory.controls for system in (linear, general)]
    np.testing.assert_allclose(*optima, atol=1e-7)
