"""Models with enough modes for single precision and anchors, against plain double-precision formulas."""

import numpy as np
import pytest
from scipy.optimize import minimize
from toy import random_model

from spod_fenicsx import cost_gradient, optimize, replay, simulate
from spod_fenicsx.optimal.sweeps import adjoint_sweep
from spod_fenicsx.reduced.quadratic import inverses

MODES = 40
SCHEMES = ["implicit-euler", "bdf2"]
START = 0.5 * np.cos(np.arange(MODES))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("accuracy", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("push", [0.0, 1e-4, 0.1, 2.0])
def test_steps_near_a_trajectory_solve_the_tensors_equations(scheme, accuracy, push):
    model = random_model(0, MODES, parameters=1, scheme=scheme)
    system = model.at([0.3])
    base = simulate(system, START, steps=8)
    run = simulate(system.near(base), START, lambda k, _: np.full(2, push), steps=8, near=base, accuracy=accuracy)
    for k, z in enumerate(run.states[1:]):
        rate, weights = model.grid.stencil(k)
        past = sum(weight * run.states[k - j] for j, weight in enumerate(weights))
        w = np.concatenate([[1, 0.3], z, run.controls[k]])
        assert np.linalg.norm(model.dynamics @ w @ w / rate - (z - past)) < 0.1 * accuracy * np.linalg.norm(z)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("accuracy", [1e-5, 1e-10])
def test_the_adjoint_along_a_trajectory_is_as_accurate_as_asked(scheme, accuracy):
    system = random_model(1, MODES, scheme=scheme).at()
    run = simulate(system, START, steps=8)
    exact, found = cost_gradient(system, run), adjoint_sweep(system.near(run), run, accuracy=accuracy).gradient
    assert np.linalg.norm(found - exact) <= accuracy * np.linalg.norm(exact)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("bound", [np.inf, 0.2])
def test_a_tight_optimum_is_scipys(scheme, bound):
    system = random_model(2, MODES, scheme=scheme, bound=bound).at()

    def cost(u):
        run = replay(system, START, u.reshape(6, 2))
        return run.cost, cost_gradient(system, run).ravel()

    best = minimize(cost, np.zeros(12), jac=True, bounds=[(-bound, bound)] * 12, options={"ftol": 0, "gtol": 1e-9})
    optimum = optimize(system, START, steps=6, tolerance=1e-13)
    assert optimum.cost == pytest.approx(best.fun, rel=1e-11)
    assert optimum.trajectory.controls.ravel() == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("corner", [0.0, 1e-13, 30.0])
def test_inverses_survive_a_singular_leading_block(corner):
    stack = np.random.default_rng(0).standard_normal((3, 50, 50))
    stack[1, :25, :25] = corner * np.eye(25)
    assert np.abs(inverses(stack) @ stack - np.eye(50)).max() < 1e-9
