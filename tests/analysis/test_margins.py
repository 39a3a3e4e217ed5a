"""A stored rig on an unstable plant: its margins against nonlinear runs of the full model."""

import json
from copy import deepcopy

import numpy as np
import pytest
from processes import ROOT, spod
from toy import flags

from spod_fenicsx import FullModel, InputError, load_case, load_controller
from spod_fenicsx.analysis.linear_model import LinearModel
from spod_fenicsx.analysis.margins import margins, require_rig
from spod_fenicsx.loop.closed_loop import ClosedLoop
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.loop.hardware import Hardware
from spod_fenicsx.loop.plant import Plant

RUN = ROOT / "tests/fixtures/format-2/run"
MU = np.zeros(3)
UNSTABLE = {"growth": 0.05, "time.end": 40, "time.steps": 80}
SAMPLED = UNSTABLE | {"time.steps": 240, "time.scheme": "bdf2", "control.lag": 0.2, "control.delay": 1 / 6}


@pytest.fixture(scope="module")
def rig():
    return load_controller(RUN / "controllers/rig.npz")


def analysed(full, rig):
    return margins(LinearModel(full, MU, np.zeros(1)), rig)


def at_rest(full, rig):
    """The plant's state and the rig's loop, once they have settled under the stated hardware."""
    loop = ClosedLoop(Plant(full, np.zeros(full.dofs), MU, 1e-10), Feedback(full, rig, MU, Hardware(noise=0)))
    loop.run(3 * full.grid.steps)
    return loop.plant.y, loop.feedback.loop


def growth_rate(full, rig, rest, **hardware):
    """Of the motion after a tiny kick, from the third quarter of a run to the last."""
    feedback = Feedback(full, rig, MU, Hardware(noise=0, **hardware))
    feedback.loop = deepcopy(rest[1])
    loop = ClosedLoop(Plant(full, rest[0] + 1e-6, MU, 1e-10), feedback)
    # Too high a gain grows fast, and too low a one slowly.
    steps = full.grid.steps // 5 if hardware.get("gain", 1) > 1 else 4 * full.grid.steps
    loop.run(steps)
    assert not feedback.doubts
    *_, third, last = np.ptp(loop.trajectory.controls.reshape(4, -1), axis=1)
    return np.log(last / third) / (steps / 4 * full.grid.dt)


@pytest.mark.parametrize("settings", [UNSTABLE, pytest.param(SAMPLED, marks=pytest.mark.slow)])
def test_a_nonlinear_run_turns_unstable_within_a_tenth_of_each_margin(rig, settings):
    with FullModel(load_case(RUN / "case.toml", settings)) as full:
        found, rest = analysed(full, rig), at_rest(full, rig)
        (low, high), delay = found.gain, found.delay
        assert 0 < low < 1 < high < np.inf and found.misfit < 0.01
        for name, inside, outside in (
            ("gain", 1.1 * low, 0.9 * low),
            ("gain", 0.9 * high, 1.1 * high),
            ("delay", 0.9 * delay, 1.1 * delay),
        ):
            rates = [growth_rate(full, rig, rest, **{name: value}) for value in (inside, outside)]
            assert rates[0] < 0 < rates[1], (name, inside, rates)


@pytest.mark.slow
def test_an_unstable_loop_grows_at_its_leading_eigenvalue_and_has_no_margins(rig):
    with FullModel(load_case(RUN / "case.toml", UNSTABLE)) as full:
        rest, weak = at_rest(full, rig), 0.7 * analysed(full, rig).gain[0]
        measured = growth_rate(full, rig, rest, gain=weak)
    with FullModel(load_case(RUN / "case.toml", UNSTABLE | {"control.gain": weak})) as full:
        found = analysed(full, rig)
    assert found.eigenvalues[0] == pytest.approx(measured, rel=0.1) and found.gain is found.delay is None


def test_a_law_of_the_whole_state_is_refused():
    with FullModel(load_case(RUN / "case.toml")) as full, pytest.raises(InputError, match=r"rig\.npz"):
        require_rig(full, load_controller(RUN / "controllers/lqr.npz"), MU)


@pytest.mark.slow
def test_the_command_prints_the_margins(rig, tmp_path):
    arguments = [RUN / "case.toml", *flags(UNSTABLE), "--controller", RUN / "controllers/rig.npz"]
    answer = json.loads(spod("response", *arguments, "--json", cwd=tmp_path).stdout)
    with FullModel(load_case(RUN / "case.toml", UNSTABLE)) as full:
        found = analysed(full, rig)
    assert answer["margins"] == {"gain": pytest.approx(found.gain), "delay": pytest.approx(found.delay)}
    assert answer["stable"] and answer["eigenvalues"][0][0] == pytest.approx(found.eigenvalues[0].real)
    assert "It stays stable with its gain times" in spod("response", *arguments, cwd=tmp_path).stdout
