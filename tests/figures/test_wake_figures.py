"""The built-in wakes at full size, on their own models, at values of mu that no study draws."""

import pytest

pytestmark = pytest.mark.slow
CYLINDER = {"feedback.controllers": "tt", "sensors.count": 3}
# The rigs of the defaults, without the laws that they do not build on. `receding` is `best` where no train fits.
PINBALL = CONVECTION = {"feedback.controllers": "receding,tt"}
MU = "--mu=0.5,-0.7"
STEADY_DRAG = 2.9406
REYNOLDS = [40, 50, 60, 70, 80]


def pinball_at(reynolds):
    return f"--mu={3 - 160 / reynolds}"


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
@pytest.mark.xdist_group("cylinder")
def test_the_wake_is_calm_after_ten_horizons(design, simulated, name, change, cut):
    folder = design("cylinder", "", CYLINDER)
    none = simulated(folder, None, MU, *change)["late_cost"]
    assert simulated(folder, name, MU, *change, "--duration=40")["late_cost"] < none / cut


@pytest.mark.xdist_group("jet-cylinder")
def test_three_taps_take_the_drag_to_the_steady_flows_for_fifty_periods(study, simulated):
    folder = study("jet-cylinder")[0]
    run = simulated(folder, "rig", MU, "--duration=90")  # its last fifth has 53 periods
    none, late = simulated(folder, None, MU, "--duration=10")["outputs"], run["outputs"]
    assert run["trusted"]
    assert none["drag"] - late["drag"] >= 0.99 * (none["drag"] - STEADY_DRAG)
    assert abs(late["lift"]) < 0.1


@pytest.mark.parametrize("reynolds", REYNOLDS)
@pytest.mark.xdist_group("pinball")
def test_the_pinball_is_calmed_without_being_told_its_reynolds_number(design, simulated, reynolds):
    folder, mu = design("pinball", "", PINBALL), pinball_at(reynolds)
    assert simulated(folder, "rig", mu, "--duration=240")["late_cost"] < simulated(folder, None, mu)["late_cost"] / 10


@pytest.mark.parametrize("name", ["receding", "rig"])
@pytest.mark.xdist_group("convection")
def test_the_heaters_cut_the_nusselt_number_by_more_than_a_third(design, simulated, name):
    folder = design("convection", "", CONVECTION)
    none, late = (simulated(folder, law, MU, "--duration=150")["outputs"]["nusselt"] for law in (None, name))
    assert late < 0.67 * none


def long_run(case, settings, mu, duration):
    options = mu, f"--duration={duration}"
    return pytest.param(case, settings, options, marks=pytest.mark.xdist_group(case), id=f"{case}{mu}")


@pytest.mark.parametrize(
    ("case", "settings", "options"),
    [
        long_run("cylinder", CYLINDER, MU, 40),
        long_run("jet-cylinder", {}, MU, 90),
        *(long_run("pinball", PINBALL, pinball_at(reynolds), 240) for reynolds in REYNOLDS),
        long_run("convection", CONVECTION, MU, 150),
    ],
)
def test_the_rig_ends_below_the_best_open_loop_in_the_same_long_run(design, simulated, case, settings, options):
    folder = design(case, "", settings)
    # A study leaves `constant` out if its search does not converge.
    open_loops = [name for name in ("constant", "replay") if (folder / f"controllers/{name}.npz").exists()]
    lowest = min(simulated(folder, name, *options)["late_cost"] for name in open_loops)
    assert simulated(folder, "rig", *options)["late_cost"] < lowest
