from dataclasses import replace

import numpy as np
import pytest
from toy import random_model

from spod_fenicsx import InputError, load_controller, simulate
from spod_fenicsx.feedback.estimation.observer import Observer
from spod_fenicsx.feedback.estimation.sensors import entries_at
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.optimal import TimeGrid


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
def test_two_sensors_stabilise_four_states_from_a_wrong_first_guess(scheme, tmp_path):
    model = random_model(2, growth=0.2, quadratic=0.05)
    model = replace(model, grid=TimeGrid(0.2, 150, scheme), singular_values=np.array([1, 1, 1, 0.01]))
    Observer(Regulator(model), model, np.array([0, 2]), 1e-3, 0.02).save(tmp_path / "sensors.npz")
    observer, z0 = load_controller(tmp_path / "sensors.npz"), np.array([-0.2, 0.1, 0.2, 0.3])
    runs = [simulate(model.at(), z0, lambda k, z: observer.reduced(z[[0, 2]], 0.2 * k)) for _ in range(2)]
    assert np.abs(runs[0].states[-1]).max() < 1e-3
    assert runs[0].cost == runs[1].cost


def test_a_given_point_is_read_at_its_nearest_node():
    grid = np.array([(x, y) for x in range(3) for y in range(3)], dtype=float)
    assert entries_at(grid, [[1.1, 1.9], [0, 0], [0.1, 0]]).tolist() == [5, 0]
    with pytest.raises(InputError, match="outside"):
        entries_at(grid, [[9, 9]])
