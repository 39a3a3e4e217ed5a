"""A rig's closed loops on the emulator, their adjoint and their descent, where the plant is a small known model."""

from dataclasses import replace

import numpy as np
import pytest
from toy import random_model, rectifier
from toy_bench import ToyProblem, closed_loop

from spod_fenicsx.arrays import joined
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, affine_law
from spod_fenicsx.optimal import Bounds, TimeGrid
from spod_fenicsx.synthesis.rig.descent import Descent
from spod_fenicsx.synthesis.rig.laws import constant_law, scheduled, train_law
from spod_fenicsx.synthesis.rig.parts import RigDesign
from spod_fenicsx.synthesis.rig.rehearsal import Rehearsal
from spod_fenicsx.synthesis.rig.tuning import _Candidate, _has_stalled, _set_trust, design


class Silent:
    """A generator whose sensors have no noise."""

    def __init__(self):
        self._generator = np.random.default_rng(0)

    def __getattr__(self, name):
        return np.zeros if name == "standard_normal" else getattr(self._generator, name)


@pytest.mark.parametrize("hold", [1, 2, 3])
def test_a_rehearsed_run_costs_what_the_rigs_own_loop_does_on_the_plant(hold):
    problem = ToyProblem(random_model(2, growth=-0.3, quadratic=0.1), [0, 2], hold=hold, delay=2, lag=0.7)
    plan = RigDesign.first(problem)
    rehearsal = Rehearsal(plan)
    runs = rehearsal.started(3, np.random.default_rng(1))
    window = rehearsal.window(train_law(plan), runs, np.zeros(30), Silent())
    for y, costs in zip(runs.y, window.costs, strict=True):
        run = closed_loop(problem.model, plan.rig(), problem.bench.timing, plan.plant.axes @ y[-4:], 30)
        np.testing.assert_allclose(costs, run.running_cost, rtol=0.01, atol=1e-3 * costs.max())


@pytest.mark.parametrize(
    ("scheme", "timing"), [("implicit-euler", {}), ("bdf2", {"hold": 3, "delay": 2, "lag": 0.7}), ("bdf2", {"hold": 2})]
)
def test_on_a_linear_plant_the_adjoint_gives_the_slope_of_the_cost_in_the_laws_gains(scheme, timing):
    model = replace(random_model(3, growth=-0.2, quadratic=0, scheme=scheme), rate_weight=0.01)
    plan = RigDesign.first(ToyProblem(model, [0, 2], **timing))
    rehearsal, law, weights = Rehearsal(plan), constant_law(plan), np.linspace(0, 1, 24)
    # The Kalman gain then does not depend on the run, as the adjoint takes it.
    filtered = replace(rehearsal.estimator, dynamics=plan.plant.dynamics)
    rehearsal.estimator = replace(filtered, activity=0 * filtered.activity, floor=1.0, shock=0 * filtered.shock)
    generator = np.random.default_rng(0)
    runs, (gains, direction) = rehearsal.started(2, generator), 0.05 * generator.standard_normal((2, *law.linear.shape))
    runs.estimate.covariance = runs.estimate.covariance.astype(float)  # or rounding spoils the differences

    def window(size):
        changed = replace(law, linear=law.linear + gains + size * direction)
        return rehearsal.window(changed, runs, weights, np.random.default_rng(1))

    slopes = np.einsum("rpi,ij,rpj->r", window(0).slopes, direction, window(0).points)
    differences = (window(0.01).costs - window(-0.01).costs) @ weights / 0.02
    np.testing.assert_allclose(slopes, differences, rtol=2e-3)


def test_from_no_feedback_the_descent_learns_to_hold_an_unstable_plant_from_two_readings():
    model = random_model(1, growth=0.1, quadratic=0)
    problem = ToyProblem(model, [0, 2])
    plan = RigDesign.first(problem)
    descent, idle = Descent(problem, Rehearsal(plan), [0]), scheduled(plan, constant_law(plan))
    learnt = descent.improved(idle, 0.3)

    def growth(law):
        rig = plan.with_law(law).rig()
        runs = [closed_loop(model, rig, rig.timing, problem.bench.start(500 + number), 100) for number in range(6)]
        return np.mean([run.running_cost[-20:] for run in runs]) / np.mean([run.running_cost[:20] for run in runs])

    assert growth(learnt) < 0.01
    assert growth(idle) > 1
    assert descent.best([idle, learnt]) == 1


def test_a_rehearsed_plant_can_grow_faster_than_the_filter_knows():
    emulator = Rehearsal(RigDesign.first(ToyProblem(random_model(1, growth=0.1, quadratic=0), [0, 2]))).emulator
    w = joined(emulator.plant.at_rest, emulator.plant.held[:, 0])

    def growth(added):
        w[1 + emulator.growth], first = added, 1 + emulator.plant.parameters
        slopes = emulator.dynamics.jacobian(w)[:, first : first + 4] / emulator.dynamics.dt
        return np.linalg.eigvals(slopes).real.max()

    assert growth(0.0) == pytest.approx(0.1, abs=1e-3)
    assert growth(0.03) == pytest.approx(0.13, abs=1e-3)


@pytest.mark.parametrize(
    ("residuals", "stalled"),
    [
        ([0.8, 0.9, 0.9], False),
        ([0.8, 0.9, 0.79, 0.78], True),
        ([0.8, 0.9, 0.6, 0.9], False),
        ([-0.2, -0.21, -0.1, -0.2], True),
        ([0.0, -0.01, 0.0, 0.0], False),
        ([0.002, 0.001, 0.0005, 0.001], True),
    ],
)
def test_the_design_goes_on_for_a_real_lead_and_not_for_luck(residuals, stalled):
    assert _has_stalled(residuals) == stalled


@pytest.mark.parametrize(("residual", "expects_calm"), [(0.01, True), (-1.0, True), (0.5, False)])
def test_a_rig_expects_to_settle_if_its_trials_ended_at_the_steady_cost_or_below(residual, expects_calm):
    problem = ToyProblem(random_model(1, growth=0.1, quadratic=0), [0, 2])
    candidate = _Candidate(RigDesign.first(problem))
    (runs,) = problem.bench.trials([candidate.rig], range(2))
    candidate.runs = [replace(run, residual=residual, estimates=run.estimates.repeat(30, axis=0)) for run in runs]
    _set_trust(candidate)
    assert (candidate.rig.settling.periods > 0) == expects_calm


def test_a_schedule_changes_no_control_until_it_has_learnt():
    plan = RigDesign.first(ToyProblem(random_model(1), [0, 2]))
    law, x = train_law(plan), np.insert(plan.visited, [0, 0], [1.0, 0.0], axis=1)
    wider = scheduled(plan, law)
    np.testing.assert_allclose(wider(x), law(x), atol=1e-14)
    # There are ten polynomials of the second degree in three variables.
    assert np.linalg.matrix_rank(wider.schedule(x @ wider.coordinates.T)) == 10


def test_the_design_turns_a_costly_oscillation_into_an_orbit_that_is_cheaper_than_any_steady_state(caplog):
    caplog.set_level("INFO", "spod_fenicsx")
    model, steady = replace(rectifier(), grid=TimeGrid(0.2, 100, "implicit-euler")), 0.96
    problem = ToyProblem(model, [0, 1, 2], rounds=2, floor=steady, reference=[[0.5]])
    limits, gains = Bounds(np.array([-1.5]), np.array([1.5])), np.array([[0, 1.5, 0, -2]])
    first = problem.built["tt"] = TensorTrain(model.measurement, limits, affine_law(gains), 0.0)
    before, after = (
        closed_loop(model, law, problem.bench.timing, np.array([0.4, 0.2, 0.4]), 1000).running_cost[600:].mean()
        for law in (first, design(problem, "rig"))
    )
    assert after < 0.8 * steady < steady < before
    assert "Raise budget.rounds" in caplog.text
