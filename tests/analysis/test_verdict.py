"""The verdict's rules, on runs whose right verdict is plain."""

import numpy as np
import pytest

from spod_fenicsx.analysis.verdict import assess, is_undecided
from spod_fenicsx.loop.long_run import LongRun
from spod_fenicsx.study.judging.challenge import largest
from spod_fenicsx.synthesis.search import search

CONVERGED = {"comparisons": [{}], "converged": True, "advice": ""}


def runs(*late, energy=None, **more):
    """Of a wake whose drag is 3.2 without control and 2.9 when steady. The drag's excess goes with the energy."""
    energies = [(cost - 2.9) / 0.3 if energy is None else energy for cost in late]
    return [
        LongRun(3.2, 3.2, cost, 2.9, 1.0, each, each, stationary=True, trusted=1.0, **more)
        for cost, each in zip(late, energies, strict=True)
    ]


def judged(rig, own=None, convergence=CONVERGED, **others):
    field = {"rig": rig, "none": runs(3.2, 3.2), "constant": runs(3.2, 3.2), "periodic": runs(3.15, 3.15)} | others
    return assess(field, {"rig": own or rig, "none": field["none"]}, convergence, unstable=True)


@pytest.mark.parametrize(
    ("rig", "verdict"),
    [
        (runs(2.901, 2.903), "settles"),
        (runs(2.901, 2.96), "improves"),  # one start is not enough
        (runs(2.9, 2.9, energy=0.5), "improves"),  # cheap, but it still sheds
        (runs(3.0, 3.0, energy=0.0), "improves"),  # at rest, but in a dearer state
        (runs(3.148, 3.148), "fails"),  # as good as periodic forcing
        (runs(3.0, 3.2), "fails"),  # within its standard error
        (runs(2.9, np.inf), "fails"),
    ],
)
def test_the_word(rig, verdict):
    found = judged(rig)
    assert found["verdict"] == verdict and verdict in found["summary"]


def test_only_a_lead_within_its_error_asks_for_more_starts():
    fields = runs(3.0, 3.2), runs(3.0, 3.0), runs(3.148, 3.148), runs(3.1, 3.3), runs(2.9, np.inf)
    assert [is_undecided(judged(rig)) for rig in fields] == [True, False, False, False, False]


def test_a_rig_that_is_its_periodic_rival_does_not_beat_it_by_luck():
    field = {"rig": runs(3.1, 3.1), "none": runs(3.2, 3.2), "periodic": runs(3.15, 3.15)}
    own, borrowed = (assess(field, field, CONVERGED, unstable=True, law=law) for law in ("train", "periodic"))
    assert (own["verdict"], borrowed["verdict"]) == ("improves", "fails")
    assert "nothing better than periodic forcing" in borrowed["summary"] and "nothing better" not in own["summary"]


def test_noise_is_named_where_it_keeps_any_controller_from_settling():
    field = {"rig": runs(3.1, 3.1), "none": runs(3.2, 3.2)}
    loud, quiet = (assess(field, field, CONVERGED, unstable=True, noise_floor=floor) for floor in (0.15, 0.003))
    assert "noise alone costs 50% of the gain at the steady state" in loud["summary"]
    assert "noise alone" not in quiet["summary"]


@pytest.mark.parametrize(
    ("rig", "none", "unsettled"),
    [
        ((2.9, 2.9), (3.2, 3.2), []),
        ((2.9, 3.1), (3.2, 3.2), ["upper"]),
        ((2.9, 2.9), (2.9, 3.2), []),  # stable at the lower end
        ((3.1, np.inf), (2.9, 3.2), ["lower", "upper"]),
    ],
)
def test_a_rig_settles_only_if_it_does_at_both_ends_of_the_range(rig, none, unsettled):
    field = {"rig": runs(2.9, 2.9), "none": runs(3.2, 3.2)}
    found = assess(field, field, CONVERGED, unstable=True, ends={"rig": runs(*rig), "none": runs(*none)})
    assert found["unsettled_ends"] == unsettled and found["verdict"] == ("improves" if unsettled else "settles")
    assert ("Narrow that range" in found["summary"]) == bool(unsettled)


def test_shares_count_from_no_control_to_the_steady_state():
    found = judged(runs(2.96, 2.96))
    assert (found["runs"]["rig"]["share"], found["runs"]["periodic"]["share"]) == pytest.approx((0.8, 1 / 6))
    assert found["best_rival"] == "periodic"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"state law": runs(2.9, 2.9)}, "add sensors"),
        ({"state law": runs(3.0, 3.0)}, "actuators"),
        ({"own": runs(2.9, 2.9)}, "finer mesh"),
        ({"convergence": {"comparisons": [{}], "converged": False, "advice": "Try mesh.size"}}, "Try mesh.size"),
        ({"rig": runs(3.0, 3.0, saturated=0.9)}, "bounds"),
        ({"lqg": runs(2.92, 2.92)}, "beaten by LQG"),
    ],
)
def test_the_advice_names_where_the_gain_is_lost(changes, words):
    assert words in " ".join(judged(**{"rig": runs(3.0, 3.0)} | changes)["advice"])
    assert judged(runs(2.9, 2.9))["advice"] == []


@pytest.mark.parametrize("limit", [0.3, 1.0, 5.3, 100.0])
def test_a_margin_was_borne_and_is_near_the_true_one(limit):
    assert min(limit, 16) - max(0.125, limit / 8) <= largest(lambda size: size <= limit, 1.0, 16.0) <= min(limit, 16)


def test_the_search_leaves_its_grid_for_a_better_point():
    goal = np.array([0.75, -1.5])
    grid = np.array([[0.0, -1.0], [3.0, 3.0]])
    points = search(lambda points: [np.sum((point - goal) ** 2) for point in points], grid, np.array([0.75, 0.5]))
    assert points[0] == pytest.approx(goal) and points[-1] == pytest.approx([3, 3])
