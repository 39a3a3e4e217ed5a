"""Riccati equations on which doubling alone fails, against closed forms."""

import numpy as np
import pytest
from processes import python

from spod_fenicsx import NumericalError, design_controller, quadratic_model
from spod_fenicsx.feedback.laws.riccati import RiccatiDesign
from spod_fenicsx.optimal import TimeGrid


def gain(a, b, weights, discrete=False):
    matrices = np.hstack([a, b]).astype(float)
    return RiccatiDesign(matrices, np.diag(weights).astype(float), TimeGrid(0.1, 30), discrete, 0).gain(matrices)


@pytest.mark.parametrize("n", [4, 12, 16, 20])
def test_a_chain_of_integrators_gets_butterworth_poles(n):
    a, b = np.eye(n, k=-1), np.eye(n, 1)
    poles = np.linalg.eigvals(a + b @ gain(a, b, [*np.eye(n)[-1], 1]))
    assert poles.real.max() == pytest.approx(-np.sin(np.pi / (2 * n)), rel=5e-3)


def test_least_effort_mirrors_the_unstable_pole():
    assert gain([[1]], [[1]], [0, 1]).item() == pytest.approx(-2)
    held = gain([[1]], [[1]], [0, 1], discrete=True).item()
    assert (1 + 0.1 * held) / 0.9 == pytest.approx(0.9)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_refusal_names_its_cause(discrete):
    with pytest.raises(NumericalError, match="cannot reach"):
        gain([[1]], [[0]], [1, 1], discrete)
    with pytest.raises(NumericalError, match="undamped"):
        gain([[0]], [[1]], [0, 1], discrete)


def test_numpy_alone_solves_or_asks_for_scipy():
    script = """
import sys
sys.modules["scipy"] = None
import numpy as np
from spod_fenicsx.feedback.laws.riccati import RiccatiDesign
from spod_fenicsx.optimal import TimeGrid
for weight in (3.0, 0.0):
    print(RiccatiDesign(np.ones((1, 2)), np.diag([weight, 1]), TimeGrid(0.1, 3), False, 0).gain(np.ones((1, 2))).item())
"""
    done = python("-c", script, expect=1)
    assert float(done.stdout) == pytest.approx(-3)
    assert "Install scipy" in done.stderr


def householder_example():
    reflection = np.eye(3) - 2 / 3
    a, q = (reflection @ np.diag(values) @ reflection for values in ([1e6, 2e6, 3e6], [1e-6, 1, 1e6]))
    return a, np.eye(3), q, 1e6 * np.eye(3), 1e-8


# Examples 7, 9, 12 and 17 of Benner, Laub and Mehrmann's CAREX: A, B, Q, R, and a time step that resolves the loop.
ILL_CONDITIONED = {
    "a mode that the input barely reaches": (
        np.diag([1.0, -2]),
        np.array([[1e-6], [0]]),
        np.ones((2, 2)),
        np.eye(1),
        0.01,
    ),
    "a huge coupling": (np.array([[0, 1e6], [0, 0]]), np.array([[0], [1.0]]), np.eye(2), np.eye(1), 1e-4),
    "weights twelve decades apart": householder_example(),
    "21 integrators": (np.eye(21, k=1), np.eye(21)[:, -1:], np.diag(np.eye(21)[0]), np.eye(1), 1e-3),
}


@pytest.mark.parametrize("name", ILL_CONDITIONED)
def test_an_ill_conditioned_problem_gets_the_stable_poles_of_its_hamiltonian(name):
    a, b, q, r, dt = ILL_CONDITIONED[name]
    model = quadratic_model(a, b, Q=q, R=r, dt=dt, steps=50)
    controller = design_controller(model, "lqr", np.ones(len(a)), design="continuous")
    poles = np.linalg.eigvals(a + b @ np.column_stack([controller(y) for y in np.eye(len(a))]))
    exact = np.linalg.eigvals(np.block([[a, -b @ np.linalg.solve(r, b.T)], [-q, -a.T]]))
    # Single poles of a long chain are far more sensitive than the gain, and their polynomial is not.
    assert poles.real.max() < 0 and np.poly(poles) == pytest.approx(np.poly(exact[exact.real < 0]), rel=1e-4)
