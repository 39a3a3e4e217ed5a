"""Each of sensors.points gives its own readings, or is refused by name."""

import numpy as np
import pytest

from spod_fenicsx import FullModel, InputError, load_case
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
