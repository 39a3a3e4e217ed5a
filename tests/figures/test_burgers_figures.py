import json

import numpy as np
import pytest
from processes import spod
from toy import COS

pytestmark = pytest.mark.slow


def cost(folder, name, start):
    options = f"--set=initial.mean={start}", "--controller", folder / f"controllers/{name}.npz", "--json"
    found = json.loads(spod("simulate", folder / "case.toml", *options).stdout)["cost"]
    print(f"{name} from {start}: {found:.7f}")
    return found


@pytest.mark.parametrize(("start", "optimal"), [("0.05", 0.009287943), (COS, 0.043929815)])
def test_the_stable_train_is_close_to_the_optimum_and_to_its_sdre(study, start, optimal):
    folder, _ = study("burgers")
    train = cost(folder, "tt", start)
    assert train <= 1.015 * optimal
    assert abs(train - cost(folder, "sdre", start)) < 1e-4


@pytest.mark.parametrize(("start", "paper", "optimal"), [("0.05", 0.0808, 0.0564042), (COS, 0.0878, 0.0824690)])
def test_unstable_feedback_beats_the_paper(study, start, paper, optimal):
    folder, controllers = study("burgers-unstable")
    assert controllers["tt"]["design"]["modes"] <= 20
    assert cost(folder, "tt", start) < paper
    assert cost(folder, "best", start) <= 1.03 * optimal


def test_unstable_feedback_holds_a_hundred_samples_of_twice_the_deviation(study):
    _, controllers = study("burgers-unstable", "wide", {"evaluation.count": 100, "evaluation.spread": 2})
    for name in ("tt", "best"):
        assert controllers[name]["flags"] == []
        assert np.max(np.divide(controllers[name]["costs"], controllers["optimal"]["costs"])) < 1.03


def test_ten_noisy_sensors_cost_at_most_five_percent(study):
    _, controllers = study("burgers", "sensors", {"sensors.count": 10})
    assert controllers["sensors"]["mean_cost"] <= 1.05 * controllers["best"]["mean_cost"]
