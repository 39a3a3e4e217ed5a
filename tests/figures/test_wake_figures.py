"""The figures of docs/flows.md, at values of mu that no study draws."""

import pytest

pytestmark = pytest.mark.slow
CYLINDER = {"feedback.controllers": "tt", "sensors.count": 3}
JETS = {"feedback.controllers": "receding,tt"}
PROBES = JETS | {"sensors.outputs": [], "sensors.count": 3}
MU = "--mu=0.5,-0.7"
STEADY_DRAG = 2.9406
SHORT = pytest.mark.xfail(reason="docs/flows.md has the true figure")


@pytest.mark.parametrize(
    ("name", "change", "cut"),
    [
        ("tt", [], 1e4),
        ("rig", [], 100),
        ("rig", ["--set=control.delay=0.02"], 10),
        ("rig", ["--set=viscosity=0.0009"], 10),
        ("rig", ["--set=viscosity=0.0011"], 10),
    ],
)
def test_the_wake_is_calm_after_ten_horizons(design, simulated, name, change, cut):
    folder = design("cylinder", "", CYLINDER)
    none = simulated(folder, None, MU, *change)["late_cost"]
    assert simulated(folder, name, MU, *change, "--duration=40")["late_cost"] < none / cut


@pytest.mark.parametrize(("variant", "settings"), [pytest.param("", JETS, marks=SHORT), ("probes", PROBES)])
def test_jets_take_the_drag_to_the_steady_flows_for_sixty_periods(design, simulated, variant, settings):
    folder = design("jet-cylinder", variant, settings)
    run = simulated(folder, "rig", MU, "--duration=20")
    none, late = simulated(folder, None, MU)["outputs"], run["outputs"]
    assert run["trusted"]
    assert none["drag"] - late["drag"] >= 0.99 * (none["drag"] - STEADY_DRAG)
    assert abs(late["lift"]) < 0.1


@pytest.mark.parametrize("reynolds", [40, 55, 70, pytest.param(80, marks=SHORT)])
def test_the_pinball_is_calmed_without_being_told_its_reynolds_number(design, simulated, reynolds):
    folder, mu = design("pinball", "", {"feedback.controllers": "tt"}), f"--mu={3 - 160 / reynolds}"
    assert simulated(folder, "rig", mu, "--duration=240")["late_cost"] < simulated(folder, None, mu)["late_cost"] / 10


@pytest.mark.parametrize("name", ["receding", pytest.param("rig", marks=SHORT)])
def test_the_heaters_cut_the_nusselt_number_by_more_than_a_third(design, simulated, name):
    coarse = {"mesh.size": 0.32, "sampling.accuracy": 2e-2, "sampling.count": 4, "feedback.enrich": 4}
    folder = design("convection", "", coarse | {"feedback.controllers": "receding"})
    none, late = (simulated(folder, law, MU, "--duration=150")["outputs"]["nusselt"] for law in (None, name))
    assert late < 0.67 * none
