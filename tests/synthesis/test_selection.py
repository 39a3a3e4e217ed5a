"""Which candidates stay in a comparison, given their costs on the same scenarios."""

import numpy as np

from spod_fenicsx.synthesis.selection import select, successor


def test_one_divergence_outweighs_any_cost():
    assert select([[1.0, np.inf], [50.0, 50.0]]) == [1]
    assert select([[1.0, np.inf], [2.0, np.inf]]) == [0, 1]


def test_a_steady_lead_counts_and_an_uneven_one_of_the_same_mean_does_not():
    best = np.array([1.0, 100.0, 0.01, 5.0])
    assert select([1.1 * best, best, 1.1 * best * [2, 0.5, 2, 0.5]]) == [1, 2]


def test_a_cost_that_no_control_removes_hides_no_difference():
    costs = [[3.02, 3.02], [3.01, 3.01]]
    assert select(costs, tie=0.03) == [0, 1]
    assert select(costs, [3.0, 3.0], tie=0.03) == [1]


def test_a_candidate_that_mends_one_scenario_succeeds_the_first_and_one_that_ties_does_not():
    first, mended = [3.9, 262.0, 4.0, 4.1], [4.0, 4.3, 4.1, 4.2]
    assert select([first, mended]) == [0, 1] and successor([first, mended], None, 0.03) == 1
    assert successor([mended, 0.99 * np.array(mended)], None, 0.03) == 0
