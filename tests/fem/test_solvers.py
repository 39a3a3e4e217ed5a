import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from toy import TINY_STEP, TINY_STEP_3D

from spod_fenicsx import FullModel, load_case, simulate
from spod_fenicsx.fem.residual import AssembledResidual, CachedResidual
from spod_fenicsx.fem.solvers.multifrontal import Multifrontal


@pytest.fixture(scope="module", params=["burgers", "cylinder", "step-3d"])
def model(request):
    with FullModel(load_case(request.param, TINY_STEP_3D if request.param == "step-3d" else {})) as built:
        yield built


def test_the_cached_residual_is_dolfinxs(model):
    x, weight = np.random.default_rng(1).standard_normal((2, model.layout.size))
    assembled = AssembledResidual(model.assembler)
    assert isinstance(model.residual, CachedResidual)
    assert model.residual(x, 3.0) == pytest.approx(assembled(x, 3.0), abs=1e-12)
    expected = assembled.transposed_action(x, 3.0, weight)
    assert model.residual.transposed_action(x, 3.0, weight) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("cached", [True, False])
def test_the_multifrontal_lu_solves_as_superlu_does(model, cached):
    size, fixed = model.layout.size, model.boundary.dofs
    x, right = np.random.default_rng(2).standard_normal((2, size))
    residual = model.residual if cached else AssembledResidual(model.assembler)
    factors = Multifrontal(residual, size, model.dofs, fixed, model.boundary.ties, model.newton.scaling).factorise(
        x, 50.0, np.float64
    )
    model.assembler.place(x, 50.0)
    free = np.setdiff1d(np.arange(size), fixed)
    matrix = model.assembler.matrix(model.assembler.jacobian_form)[free][:, free]
    for transposed, operator in ((False, matrix), (True, matrix.T)):
        expected = np.zeros(size)
        expected[free] = spsolve(operator, right[free])
        assert factors.solve(right, transposed) == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


def test_a_state_that_overflowed_gives_factors_that_are_not_finite(model):
    size = model.layout.size
    factoriser = Multifrontal(
        model.residual, size, model.dofs, model.boundary.dofs, model.boundary.ties, model.newton.scaling
    )
    assert not np.isfinite(factoriser.factorise(np.full(size, np.inf), 50.0).solve(np.ones(size))).all()


def test_loose_steps_follow_a_decay_to_the_end():
    with FullModel(load_case("step", TINY_STEP | {"viscosity": 0.2, "cost.state": "steady-distance"})) as model:
        loose, tight = (
            simulate(model.at(), model.initial_state(), steps=150, accuracy=accuracy).running_cost
            for accuracy in (1e-5, 1e-10)
        )
        seen = tight > 1e-10 * tight[0]
        assert not seen.all()
        assert loose[seen] == pytest.approx(tight[seen], rel=0.02, abs=0)
