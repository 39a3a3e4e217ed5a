from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from threadpoolctl import threadpool_info, threadpool_limits
from toy import orders, random_model, taylor_orders

from spod_fenicsx import NumericalError, cost_gradient, optimize, replay, simulate
from spod_fenicsx.errors import DivergenceError
from spod_fenicsx.optimal import TimeGrid

SCHEMES = ["implicit-euler", "bdf2"]
Z0 = np.array([0.5, -0.3, 0.4, 0.2])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_gradient_passes_a_taylor_test(scheme):
    system = random_model(1, parameters=2, scheme=scheme).at([0.3, -0.2])
    assert taylor_orders(system, Z0, size=0.1) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(("scheme", "order"), [("implicit-euler", 1), ("bdf2", 2)])
def test_time_stepping_converges_to_the_logistic_curve(scheme, order):
    model = random_model(0, modes=1, inputs=1)
    model.dynamics[:] = 0
    model.dynamics[0, :2, 1] = 1, -1
    errors = [
        abs(
            simulate(replace(model, grid=TimeGrid(1 / steps, steps, scheme)).at(), np.array([0.1])).states[-1, 0]
            - 1 / (1 + 9 / np.e)
        )
        for steps in (80, 160, 320)
    ]
    assert orders(errors) == pytest.approx(order, abs=0.06)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("bound", [np.inf, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_scipys(seed, bound, scheme):
    system = random_model(seed, parameters=1, scheme=scheme, bound=bound).at([0.2])

    def objective(flat):
        run = replay(system, Z0, flat.reshape(-1, 2))
        return run.cost, cost_gradient(system, run).ravel()

    limits = [(-bound, bound)] * 40
    reference = minimize(objective, np.zeros(40), jac=True, bounds=limits, options={"ftol": 1e-14, "gtol": 1e-9})
    optimum = optimize(system, Z0)
    assert optimum.cost == pytest.approx(reference.fun, rel=1e-8)
    largest = np.abs(optimum.trajectory.controls).max()
    assert largest == bound or (bound == np.inf and largest > 0.05)


def test_a_violently_unstable_linear_system_gets_the_riccati_cost():
    model = replace(random_model(3, growth=1.0, quadratic=0), grid=TimeGrid(0.2, 300))
    blocks = model.operators()
    resolvent = np.linalg.inv(np.eye(4) - 0.2 * blocks["A"])
    step = np.block([[resolvent, 0.2 * resolvent @ blocks["B"]], [np.zeros((2, 4)), np.eye(2)]])
    value = np.zeros((4, 4))
    for _ in range(300):
        total = 0.2 * step.T @ model.cost[1:, 1:] @ step + step[:4].T @ value @ step[:4]
        value = np.linalg.inv(np.linalg.inv(total)[:4, :4])
    assert simulate(model.at(), Z0).cost > 1e40
    assert optimize(model.at(), Z0).cost == pytest.approx(Z0 @ value @ Z0, rel=1e-8)


def test_rest_is_its_own_optimum():
    optimum = optimize(random_model(0).at(), np.zeros(4))
    assert (optimum.cost, optimum.iterations) == (0, 0)


def test_running_out_of_iterations_is_an_error():
    with pytest.raises(NumericalError, match="max_iterations"):
        optimize(random_model(0, quadratic=1.0).at(), Z0, max_iterations=1)


@pytest.mark.parametrize("limit", ["ceiling", "peak"])
def test_passing_a_limit_is_divergence(limit):
    with pytest.raises(DivergenceError):
        simulate(random_model(3, growth=1.0, quadratic=0).at(), Z0, **{limit: 1.0})


def test_a_start_with_a_false_cost_is_not_handed_on():
    system = random_model(0).at()
    optimum = optimize(system, Z0)
    again = optimize(system, Z0, start=replace(optimum.trajectory, cost=optimum.cost / 2), tolerance=1e-6)
    assert again.cost == pytest.approx(optimum.cost, rel=1e-6)


def test_a_coarse_model_that_breaks_down_does_not_end_the_descent():
    sound, broken, system = random_model(0).at(), random_model(0), random_model(0).at()
    broken.cost[:] = np.nan
    supply = iter([sound])
    system.coarse_model = lambda *_: next(supply, broken.at())
    assert optimize(system, Z0).cost == pytest.approx(optimize(sound, Z0).cost, rel=1e-7)


@pytest.mark.parametrize("bound", [np.inf, 0.1])
def test_the_descent_needs_no_coarse_model_at_all(bound):
    sound, broken, system = random_model(0, bound=bound).at(), random_model(0), random_model(0, bound=bound).at()
    broken.cost[:] = np.nan
    system.coarse_model = lambda *_: broken.at()
    assert optimize(system, Z0).cost == pytest.approx(optimize(sound, Z0).cost, rel=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("bound", [np.inf, 0.05])
@pytest.mark.parametrize("weight", [1, 100])
def test_a_heavy_cost_on_the_controls_rate_takes_a_few_iterations(weight, bound, scheme):
    system = replace(random_model(0, scheme=scheme, bound=bound), rate_weight=weight).at()
    optimum = optimize(system, Z0)
    assert optimum.iterations <= 6 and optimum.gains.memory is None

    def objective(flat):
        run = replay(system, Z0, flat.reshape(-1, 2))
        return run.cost, cost_gradient(system, run).ravel()

    start, limits = optimum.trajectory.controls.ravel(), [(-bound, bound)] * 40
    polished = minimize(objective, start, jac=True, bounds=limits, options={"ftol": 1e-14, "maxiter": 30})
    assert optimum.cost == pytest.approx(polished.fun, rel=1e-8)


def test_a_descent_that_gets_nowhere_stops_and_says_so():
    """The gradient carries an error that changes from sweep to sweep, as under a chaotic flow."""
    system, generator, seen = random_model(0, scheme="bdf2").at(), np.random.default_rng(0), []
    exact = system.running_cost_gradient
    system.running_cost_gradient = lambda y, u: (exact(y, u)[0], exact(y, u)[1] + 1e-3 * generator.standard_normal(2))
    with pytest.raises(NumericalError, match="stalled after"):
        optimize(system, Z0, monitor=lambda iteration, *_: seen.append(iteration))
    assert len(seen) < 80


def test_a_script_optimises_on_one_thread_and_gets_its_threads_back(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"}

    system, during = random_model(0).at(), set()
    optimize(system, Z0)  # this loads the libraries
    with threadpool_limits(2):
        before = threads()
        optimize(system, Z0, monitor=lambda *_: during.update(threads()))
        assert during == {1} and threads() == before and 2 in before
