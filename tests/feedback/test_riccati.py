"""Riccati equations on which doubling alone fails, against closed forms."""

import numpy as np
import pytest
from processes import python

from spod_fenicsx import NumericalError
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
