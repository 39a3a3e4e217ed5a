"""A basis that follows a rig's runs, on Burgers' equation with far too few modes."""

import numpy as np
import pytest
from toy import UNSTABLE_BURGERS

from spod_fenicsx import Study, simulate
from spod_fenicsx.loop.scenarios import Trial
from spod_fenicsx.loop.trials import Run
from spod_fenicsx.study.bench import StudyBench

TOO_FEW = UNSTABLE_BURGERS | {"growth": 0, "basis.size": 2, "feedback.enrich": 0, "mesh.size": 0.12}


def shaken(full, mu, frequency):
    """A run under a control that no optimum has."""
    path = simulate(full.at(mu), full.initial_state(mu), lambda k, _: [0.05 * np.sin(frequency * k)], steps=90)
    return Run(Trial(np.array(mu), 90), path)


@pytest.fixture(scope="module")
def rounds(tmp_path_factory):
    """The study's model, two runs, and the model and the recordings after each has been followed."""
    with Study("burgers", tmp_path_factory.mktemp("following"), overrides=TOO_FEW) as study:
        model = study.reduce()
        bench, recordings, found = StudyBench(study._context, model), [], []
        runs = [shaken(study.full_model, [0.7], 0.3), shaken(study.full_model, [-0.4], 1.1)]
        for run in runs:
            wide, recordings = bench.followed(recordings + bench._recorder(run), np.zeros((model.modes, 2)))
            found.append((wide, recordings))
    return model, runs, found


def test_the_studys_modes_stay_and_every_run_has_its_true_coordinates_in_the_new_ones(rounds):
    model, runs, (_, (wide, recordings)) = rounds
    assert wide.modes > model.modes and np.array_equal(wide.basis[:, : model.modes], model.basis)
    np.testing.assert_allclose(wide.projector @ wide.basis, np.eye(wide.modes), atol=1e-9)
    for run, recording in zip(runs, recordings, strict=True):
        z = wide.measure(run.trajectory.states, run.trial.mu)
        # But for a constant, which keeps the steady state where the study's model has it.
        assert np.ptp(recording.x[:, 1:] - z, axis=0).max() < 0.02 * np.abs(z[:, model.modes :]).max()


def test_the_wider_model_repeats_a_run_that_the_studys_model_misses(rounds):
    model, (run, _), ((wide, _), _) = rounds
    path, mu = run.trajectory, run.trial.mu

    def error(model):
        z = simulate(model.at(mu), model.measure(path.states[0], mu), lambda k, _: path.controls[k], steps=90).states
        return np.abs(model.reconstruct(z[1:], path.controls, mu) - path.states[1:]).max()

    assert error(wide) < error(model) / 20


def test_runs_of_earlier_rounds_share_their_shapes_so_that_memory_does_not_grow(rounds):
    first, second = rounds[2][-1][1]
    assert first.remainder.shapes is second.remainder.shapes
