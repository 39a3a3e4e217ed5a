"""The sensors that a case names give their own readings, or are refused by name."""

import numpy as np
import pytest
from toy import TINY_BURGERS

from spod_fenicsx import FullModel, InputError, Study, closed_loop, load_case
from spod_fenicsx.study.sensing import sensor_candidates


def read_at(points):
    with FullModel(load_case("burgers", {"mesh.size": 0.25, "sensors.points": points})) as full:
        return full.coordinates[sensor_candidates(full)]


def test_points_inside_and_on_the_boundary_are_read_in_their_order():
    points = [[1, 1], [0, 0.5], [0.5, 0]]
    np.testing.assert_allclose(read_at(points), points, atol=1e-9)


def test_all_bad_points_are_named_at_once():
    with pytest.raises(InputError) as refusal:
        read_at([[0, 0], [0, 0], [1.1, 0.5], [1, 1], [0.999, 1]])
    for words in ("[0.0, 0.0] is listed twice", "[1.1, 0.5] lies outside", "[0.999, 1.0] would both"):
        assert words in str(refusal.value)


def test_of_the_listed_outputs_the_rig_takes_the_one_that_sees_the_state(tmp_path):
    """The noise is the same for all, and two of them are scaled down to nothing."""
    scales = {"faint": 1e-3, "clear": 1.0, "dim": 1e-3}
    probes = [{"name": name, "value": {"point": [0.5, 0.5]}, "scale": scale} for name, scale in scales.items()]
    sensors = {"outputs": probes, "sensors.among": list(scales), "sensors.count": 1, "sensors.deviation": 1e-3}
    with Study("burgers", tmp_path, overrides=TINY_BURGERS | sensors) as study:
        rig = study.fit()["rig"]
        held, free = (closed_loop(study.full_model, law).cost for law in (rig, None))
    assert rig.info["sensors"] == ["clear"] and held < free / 2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sensors.count": None}, "how many of the 1 outputs"),
        ({"sensors.count": 2}, "how many of the 1 outputs"),
        ({"sensors.wall": "top"}, "lists all the places"),
        ({"sensors.outputs": "probe"}, "more than once"),
        ({"sensors.among": "prbe"}, "sensors.among: there is no output"),
    ],
)
def test_a_list_of_outputs_to_choose_from_must_make_sense(tmp_path, settings, words):
    probe = {"outputs": [{"name": "probe", "value": {"point": [0.5, 0.5]}}], "sensors.among": "probe"}
    with pytest.raises(InputError, match=words):
        Study("burgers", tmp_path, overrides=TINY_BURGERS | probe | {"sensors.count": 1} | settings)
