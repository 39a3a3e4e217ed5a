from dataclasses import replace

import numpy as np
import pytest
from toy import TINY_BURGERS

from spod_fenicsx import Study, load_controller, optimize, project, replay

pytestmark = pytest.mark.xdist_group("run")


@pytest.mark.parametrize("tracked", [False, True])
def test_the_errors_vanish_on_a_complete_basis(tiny_run, tracked):
    with Study("burgers", tiny_run, overrides=TINY_BURGERS) as study:
        complete = project(study.full_model, np.linalg.inv(np.linalg.cholesky(study.full_model.mass.toarray())).T)
        exact, rough = (study.reduction_errors(m, tracked=tracked) for m in (complete, study.reduce().truncated(2)))
    assert len(exact["E_J"]) == 2
    assert max(exact["E_J"]) < 1e-6 < min(rough["E_J"])
    assert max(exact["E_y"]) < min(rough["E_y"]) / 20


def test_the_errors_follow_their_definitions(tiny_run):
    mu = np.eye(64)[0]
    with Study("burgers", tiny_run, overrides=TINY_BURGERS) as study:
        full, model = study.full_model, study.reduce().truncated(2)
        errors, y0 = study.reduction_errors(model, mu=[mu]), full.initial_state(mu)
        best = optimize(full.at(mu), y0).trajectory
        run = replay(full.at(mu), y0, optimize(model.at(), model.measure(y0)).trajectory.controls)
        squares = np.array([gap @ full.mass @ gap for gap in run.states - best.states])
        gaps = best.states - best.states @ model.projector.T @ model.basis.T
        missed = np.sqrt(np.vdot(gaps.T, full.mass @ gaps.T) / np.vdot(best.states.T, full.mass @ best.states.T))
    assert errors["E_J"] == [pytest.approx(run.cost - best.cost, 1e-4)]
    assert errors["E_y"] == [pytest.approx(0.5 * np.sqrt(squares).sum(), 1e-3)]
    assert errors["E_y2"] == [pytest.approx(0.5 * squares.sum(), 2e-3)]
    assert errors["projection"] == [pytest.approx(missed, 1e-3)]


def test_the_tt_error_is_the_gap_between_two_closed_loop_costs(tiny_run, tiny_results):
    train, teacher = (load_controller(tiny_run / f"controllers/{name}.npz") for name in ("tt", "lqr"))
    with Study("burgers", tiny_run, overrides=TINY_BURGERS) as study:
        gaps = np.abs(np.subtract(tiny_results["tt"]["costs"], tiny_results["lqr"]["costs"]))
        assert study.tt_errors(train, teacher) == pytest.approx(gaps, rel=1e-3)
        # Loops that lose trust at once must not hide the gap.
        train.envelope = teacher.envelope = replace(train.envelope, coordinates=1e9 * train.envelope.coordinates)
        assert study.tt_errors(train, teacher) == pytest.approx(gaps, rel=1e-3)
