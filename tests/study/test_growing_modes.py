"""What a study learns of the modes of its steady state."""

import numpy as np
import pytest
from toy import TINY_BURGERS

from spod_fenicsx import FullModel, NumericalError, Study, load_case
from spod_fenicsx.study import neighbourhood


def test_a_study_takes_as_many_modes_as_grow():
    # 1.3 - 0.02 pi^2 (i^2 + j^2) is positive for eight pairs of whole numbers.
    with FullModel(load_case("burgers", {"growth": 1.3})) as full:
        values, modes, adjoints = neighbourhood._growing_modes(full, np.zeros(64), np.zeros(full.dofs))
    assert np.sum(values.real > 0) == np.linalg.matrix_rank(modes) == np.linalg.matrix_rank(adjoints) == 8


@pytest.mark.slow
def test_a_study_whose_eigensolver_fails_says_so_and_still_builds_its_rig(tmp_path, monkeypatch, caplog):
    def fail(*arguments, **options):
        raise NumericalError("No eigenvalue converged.")

    monkeypatch.setattr(neighbourhood, "spectrum_at", fail)
    settings = TINY_BURGERS | {"growth": 0.05, "sensors.count": 2, "feedback.enrich": 1}
    with Study("burgers", tmp_path, overrides=settings) as study:
        study.fit()
    assert "modes are unknown" in caplog.text and "No eigenvalue converged" in caplog.text
    assert (tmp_path / "controllers/rig.npz").exists()
