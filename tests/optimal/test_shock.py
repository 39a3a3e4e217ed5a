import numpy as np
import pytest

from spod_fenicsx import FullModel, cost_gradient, load_case, optimize, replay, simulate


def test_a_bound_gives_an_optimum_where_a_stronger_control_outruns_the_mesh():
    """An inflow of 0.03 raises a shock for which a time step on this mesh fails."""
    full = FullModel(load_case("burgers", {"initial.mean": "-0.5*cos(pi*x)*cos(pi*y)", "control.upper": 0.02}))
    mu = np.zeros(64)
    system, y0 = full.at(mu), full.initial_state(mu)
    optimum = optimize(system, y0)
    run = replay(system, y0, optimum.trajectory.controls)
    assert run.cost == pytest.approx(optimum.cost, rel=1e-7)
    assert run.cost < 0.99 * simulate(system, y0).cost
    gradient = cost_gradient(system, run)
    assert np.abs(gradient[~system.bounds.blocking(run.controls, gradient)]).max(initial=0) < 1e-4
