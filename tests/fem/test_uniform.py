"""Ordinary differential equations beside a field: a rod whose end is held in a well-stirred bath."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from toy import taylor_orders

from spod_fenicsx import Dirichlet, Equation, FullModel, InputError, load_case, simulate

CAPACITY = 0.7
CASE = {
    "equation": "custom",
    "mesh": {"file": "builtin:line.geo"},
    "time": {"end": 0.5, "steps": 5},
    "initial": {"mean": ["x", 1]},
}


def rod_in_a_bath(domain):
    """y_t = y_xx with y(0) = 0 and y(1) = b, where CAPACITY b' = u - y_x(1)."""
    dx = domain.dx
    return Equation(
        element=("Lagrange", 2, (2,)),
        uniform=[1],
        mass=lambda y, v: (y[0] * v[0] + CAPACITY * y[1] * v[1]) * dx,
        dynamics=lambda y, v: -y[0].dx(0) * v[0].dx(0) * dx,
        controls=[lambda v: v[1] * dx],
        cost=lambda y, v: y[1] * v[1] * dx,
        dirichlet=[Dirichlet("left", components=[0]), Dirichlet("right", components=[0], equals=1)],
    )


def test_the_modes_are_the_exact_ones_and_the_bath_is_one_number():
    roots = [brentq(lambda k: np.cos(k) - CAPACITY * k * np.sin(k), n * np.pi, (n + 0.5) * np.pi) for n in range(3)]
    with FullModel(load_case(CASE), equation=rod_in_a_bath) as full:
        values, _ = full.eigenmodes(np.zeros(0), np.zeros(full.dofs), 3)
        last = simulate(full.at(), full.initial_state(), lambda k, y: np.ones(1)).states[-1]
        assert taylor_orders(full.at(), full.initial_state()).min() > 1.9
        end = last[::2][full.coordinates[::2, 0].argmax()]
    np.testing.assert_allclose(values, -np.square(roots), rtol=1e-5)
    assert np.all(last[1::2] == end) and end == pytest.approx(1, abs=1e-8), "u = 1 holds y = x at rest"


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"uniform": []}, "`uniform` must list"), ({"dirichlet": [Dirichlet("left")]}, "without a boundary value")],
)
def test_a_contradiction_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        FullModel(load_case(CASE), equation=lambda domain: replace(rod_in_a_bath(domain), **changes))
