"""Which rig a study keeps, given its trials: two long ones, one within the case's range, and one with a delay."""

from types import SimpleNamespace

import pytest

from spod_fenicsx.synthesis.rig.bench import Scores
from spod_fenicsx.synthesis.rig.tuning import _Contest


@pytest.mark.parametrize(
    ("overreaches", "price", "kept"),
    [(False, 1.9, "settles"), (False, 2.1, "slips"), (True, 1.05, "settles"), (True, 1.2, "slips")],
)
def test_settling_beyond_the_cases_range_is_worth_less_than_within_it(overreaches, price, kept):
    contest = _Contest(SimpleNamespace(bench=SimpleNamespace(overreaches=overreaches)))
    contest.results = {
        "slips": (None, Scores([1.0, 3.0, 1.0, 1.5], strain=0.0, residual=0.05)),
        "settles": (None, Scores([price, 2.0, price, 2.0], strain=0.0, residual=0.0)),
    }
    assert contest.best() == kept
