import json

import numpy as np
import pytest
import ufl
from processes import ROOT, python

from spod_fenicsx import Equation, FullModel, load_case, replay
from spod_fenicsx.stack import MPI

NO_MU = np.zeros(0)
PATH = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}


def oscillator(domain):
    """A pair that turns at 15 and diffuses fast, beside a component with many slowly damped real modes."""
    reaction = ufl.as_matrix([[0.5, -15, 0], [15, 0.5, 0], [0, 0, -0.1]])
    diffusion = ufl.diag(ufl.as_vector([0.5, 0.5, 0.02]))
    return Equation(
        element=("Lagrange", 2, (3,)),
        mass=lambda y, v: ufl.inner(y, v) * domain.dx,
        dynamics=lambda y, v: (
            (ufl.inner(reaction * y, v) - ufl.inner(diffusion * ufl.grad(y), ufl.grad(v))) * domain.dx
        ),
        cost=lambda y, v: ufl.inner(y, v) * domain.dx,
        controls=[lambda v: v[0] * domain.dx],
    )


def oscillator_values(size, comm=MPI.COMM_SELF):
    case = {"equation": "custom", "mesh": {"file": "builtin:square.geo", "size": size}, "time": {"end": 1, "steps": 50}}
    with FullModel(load_case(case), comm, oscillator) as model:
        return model.eigenmodes(NO_MU, np.zeros(model.dofs), 6)[0]


EXACT = [0.5 + 15j, 0.5 - 15j, *(-0.1 - 0.02 * np.pi**2 * np.array([0, 1, 1, 2]))]


@pytest.mark.parametrize(("size", "error"), [(0.25, 2e-3), (0.125, 1e-4)])
def test_an_analytic_spectrum(size, error):
    assert oscillator_values(size) == pytest.approx(EXACT, abs=error)


@pytest.mark.slow
def test_two_ranks_find_it_too():
    values = np.array(json.loads(python(__file__, ranks=2, timeout=120, env=PATH).stdout)) @ [1, 1j]
    assert values == pytest.approx(EXACT, abs=1e-4)


def test_a_controlled_flow_rests_and_its_modes_are_biorthogonal():
    with FullModel(load_case("cylinder", {"initial.develop": 0})) as model:
        mu, u = np.zeros(2), np.array([0.1])
        state = model.steady_state(mu, u)
        assert model.steady_state(mu, u, model.steady_state(mu)) == pytest.approx(state, abs=1e-8)
        assert replay(model.at(mu), state, np.tile(u, (2, 1))).states[-1] == pytest.approx(state, abs=1e-8)
        values, right = model.eigenmodes(mu, state, 3)
        same, left = model.eigenmodes(mu, state, 3, adjoint=True)
        assert same == pytest.approx(values, abs=1e-4)
        # Strouhal number 0.3 at diameter 0.1 and speed 1, a little less about the steady flow.
        assert values[0].real > 0 and 0.25 < values[0].imag * 0.1 / (2 * np.pi) < 0.31
        products = np.abs(left.T @ (model.mass @ right))
        assert products / products.diagonal() == pytest.approx(np.eye(3), abs=1e-3)


if __name__ == "__main__":
    found = oscillator_values(0.125, MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([[value.real, value.imag] for value in found]))
