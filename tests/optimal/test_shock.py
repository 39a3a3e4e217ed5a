import numpy as np
import pytest

from spod_fenicsx import FullModel, cost_gradient, load_case, optimize, replay, simulate


def shock(**changes):
    full, mu = FullModel(load_case("burgers", {"initial.mean": "-0.5*cos(pi*x)*cos(pi*y)"} | changes)), np.zeros(64)
    return full.at(mu), full.initial_state(mu)


def assert_stationary(system, y0, optimum, bounds):
    run = replay(system, y0, optimum.trajectory.controls)
    assert run.cost == pytest.approx(optimum.cost, rel=1e-7)
    gradient = cost_gradient(system, run)
    assert np.abs(gradient[~bounds.blocking(run.controls, gradient)]).max(initial=0) < 1e-4


def test_a_bound_gives_an_optimum_where_a_stronger_control_outruns_the_mesh():
    """An inflow of 0.03 raises a shock for which a time step on this mesh fails."""
    system, y0 = shock(**{"control.upper": 0.02})
    optimum = optimize(system, y0)
    assert optimum.limits is None and optimum.cost < 0.99 * simulate(system, y0).cost
    assert_stationary(system, y0, optimum, system.bounds)


@pytest.mark.slow
def test_without_a_bound_the_optimiser_finds_one_and_says_so(caplog):
    system, y0 = shock()
    optimum = optimize(system, y0)
    assert optimum.cost < 11.5696  # without control
    assert "Refine the mesh" in caplog.text
    assert_stationary(system, y0, optimum, optimum.limits)
