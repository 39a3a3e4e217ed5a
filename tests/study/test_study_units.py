"""A study's basis, and the scales of its kicks and its noise, are the same in any units."""

import numpy as np
import pytest
from rescaled import Units, channel, layer, model_of

from spod_fenicsx import Study, load_case, run
from spod_fenicsx.feedback.estimation.sensors import entry_scales, output_scales
from spod_fenicsx.study.neighbourhood import _about_steady_state


def studied(units, folder):
    """In the plain problem's units."""
    case, _, sizes, _ = layer(units, folder)
    case["output"].append({"name": "probe", "value": {"point": [units.length, units.length / 3], "component": 2}})
    settings = {"sampling.count": 2, "basis.size": 6, "feedback.enrich": 0, "solver.tolerance": 1e-9}
    with Study(load_case(case, settings), folder / str(units.length)) as study:
        model = study.reduce()
    probe = np.array([[units.offset + 0.2 * units.heat]])
    return {
        "spectrum": model.singular_values[:6] / (units.speed * units.length),
        "kick": model.provenance["snapshot_norm"] / (units.speed * units.length),
        "noise": entry_scales(model, np.arange(3)) / sizes,
        "probe's noise": output_scales(model, ("probe",), probe) / units.heat,
    }


def test_a_study_reduces_alike_in_any_units(tmp_path):
    plain, other = studied(Units(), tmp_path), studied(Units.random(0), tmp_path)
    assert plain["probe's noise"] == pytest.approx([0.2])
    for name, values in plain.items():
        assert other[name] == pytest.approx(values, rel=1e-3), name


def test_repeated_modes_weigh_alike_in_any_units(tmp_path):
    """Rolls in a periodic layer grow at one rate wherever they lie."""
    spectra = []
    for units in (Units(), Units.random(0)):
        with model_of(layer, units, tmp_path)[0] as full:
            around = _about_steady_state(full, np.zeros(1), np.zeros(2), np.full(2, 0.3 * units.control))
            assert around.eigenvalues[1] == pytest.approx(around.eigenvalues[0], rel=1e-4)
            spectra.append(np.linalg.eigvalsh(around.directions.T @ (full.mass @ around.directions)))
    assert spectra[1] == pytest.approx(spectra[0], abs=1e-3 * spectra[0].max())


@pytest.mark.slow
def test_every_controller_wins_the_same_share_in_any_units(tmp_path):
    """The second channel is six micrometres high."""
    settings = {"sampling.count": 3, "basis.size": 8, "sensors.count": 3, "solver.tolerance": 1e-9}
    settings |= {"feedback.controllers": ["lqr", "mpc", "receding", "tt"], "feedback.enrich": 2}
    settings |= {"feedback.validation_count": 2, "feedback.tt.samples": 8, "evaluation.count": 1}
    settings |= {"evaluation.long_count": 1, "evaluation.robustness": False, "evaluation.verdict": False}
    shares = []
    for units in (Units(), Units.random(3)):
        results = run(load_case(channel(units, tmp_path)[0], settings), tmp_path / str(units.length))
        shares.append({name: each["share"] for name, each in results["controllers"].items()})
    assert {"tt", "rig"} <= set(shares[0])
    assert shares[1] == pytest.approx(shares[0], abs=1e-3)
