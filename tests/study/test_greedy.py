import numpy as np
import pytest
from processes import spod
from toy import TINY_BURGERS, flags

from spod_fenicsx import InputError, Study, draw_parameters, load_case

GREEDY = TINY_BURGERS | {"sampling.method": "greedy", "sampling.candidates": 9, "parameters.count": 1}


def chosen(folder, **settings):
    with Study("burgers", folder, overrides=GREEDY | settings) as study:
        return [float(np.load(path)["mu"][0]) for path in study.snapshots()]


@pytest.mark.slow
def test_with_one_parameter_greedy_goes_to_the_ends_on_any_number_of_ranks(tmp_path):
    case = load_case("burgers", GREEDY)
    candidates = [draw_parameters(case, "train", index)[0] for index in range(9)]
    three = chosen(tmp_path / "alone", **{"sampling.count": 3})
    assert {min(candidates), max(candidates)} <= set(three)
    assert chosen(tmp_path / "alone")[:3] == three
    spod("snapshots", "burgers", "-o", tmp_path / "two", *flags(GREEDY), ranks=2)
    names = [sorted(path.name for path in (tmp_path / run).glob("snapshots/train-*")) for run in ("alone", "two")]
    assert names[0] == names[1]


def test_a_tolerance_stops_it_early(tmp_path):
    loose, tight = (len(chosen(tmp_path, **{"sampling.tolerance": value})) for value in (0.5, 1e-9))
    assert (loose, tight) == (1, 4)


@pytest.mark.parametrize("change", [{"sampling.count": 10}, {"sampling.method": "sobol", "sampling.tolerance": 0.1}])
def test_contradictions_are_named(change):
    with pytest.raises(InputError, match="reedy"):
        load_case("burgers", GREEDY | change)
