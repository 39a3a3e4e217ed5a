from dataclasses import replace

import numpy as np
import pytest

from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.importers.quadratic import quadratic_model


@pytest.fixture(scope="session")
def forced():
    """A stable model of 4 modes on 9 dofs, with 2 parameters, 2 bounded inputs, and no block that is zero."""
    generator = np.random.default_rng(0)
    dynamics = 0.1 * generator.standard_normal((4, 9, 9))
    dynamics[:, 0, 3:7] -= np.eye(4)
    dynamics[:, 0, 7:] += generator.standard_normal((4, 2))
    root, basis = generator.standard_normal((12, 9)), np.linalg.qr(generator.standard_normal((9, 4)))[0]
    plain = quadratic_model(-np.eye(4), np.ones((4, 2)), dt=0.1, steps=20, lower=[-2, -np.inf], upper=[1, 3])
    lifting = generator.standard_normal((9, 5))
    return replace(plain, dynamics=dynamics, cost=root.T @ root, basis=basis, projector=basis.T, lifting=lifting)


@pytest.fixture(scope="session")
def controllers(forced):
    normal = np.random.default_rng(1).standard_normal
    cores = [0.5 * normal(shape) for shape in ((1, 5, 3), (3, 2, 4), (4, 6, 2))]
    law = TrainLaw(0.1 * normal((3, 8)), normal((5, 8)), 0.3 * normal((2, 8)), cores, 0.3 * normal((2, 2, 5)))
    return {
        "tt": TensorTrain(forced.measurement, forced.bounds, law, horizon=2.0),
        "lqr-reference": Regulator(forced, reference=[0.2, -0.1]),
        "sdre": Regulator(forced, state_dependent=True),
    }


@pytest.fixture
def run(tmp_path, forced, controllers):
    forced.save(tmp_path / "run" / "model.npz")
    for name, controller in controllers.items():
        controller.save(tmp_path / "run" / "controllers" / f"{name}.npz")
    return tmp_path / "run"
