"""A controller is a law, and its loops own all memory."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from toy import random_model

from spod_fenicsx import load_controller, simulate
from spod_fenicsx.case.settings import Control
from spod_fenicsx.feedback.estimation.observer import Observer
from spod_fenicsx.feedback.estimation.trust import Envelope, Trust
from spod_fenicsx.feedback.laws.open_loop import OpenLoop
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.feedback.laws.receding import Receding
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.feedback.timing import Actuator, Timing
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.optimal.sweeps import advance

MODEL = random_model(4, parameters=1, growth=0.3)
WITH_MEMORY = {
    "tracking": lambda: Planner(MODEL),
    "mpc": lambda: Planner(MODEL, 3),
    "receding": lambda: Receding.about(MODEL, [(np.zeros(4), np.zeros(2))], 1.0, 0.0),
    "sensors": lambda: Observer(Planner(MODEL, 3), MODEL, np.arange(4), 1e-3, 0.02),
}


@pytest.mark.parametrize("name", WITH_MEMORY)
def test_two_loops_of_one_controller_run_side_by_side_as_they_do_alone(name):
    controller, starts = WITH_MEMORY[name](), [(np.full(4, 0.3), [0.1]), (np.full(4, -0.2), [0.1])]
    alone = []
    for z, mu in starts:
        loop = controller.start()
        alone.append(simulate(MODEL.at(mu), z, lambda k, y, loop=loop, mu=mu: loop.step(y, 0.2 * k, mu)).states)
    loops, paths = [controller.start() for _ in starts], [[z] for z, _ in starts]
    for k in range(20):
        for loop, path, (_, mu) in zip(loops, paths, starts, strict=True):
            path.append(advance(MODEL.at(mu), path, k, loop.step(path[-1], 0.2 * k, mu), path[-1]))
    np.testing.assert_allclose(paths, alone, atol=1e-7)


def test_a_controller_says_what_it_needs_and_warns_without_it():
    z, plain = np.full(4, 0.1), random_model(4)
    constant = OpenLoop(MODEL.measurement, MODEL.bounds, np.zeros((1, 2)), 0.2)
    assert [law.needs for law in (Planner(MODEL), Regulator(MODEL), Regulator(plain), constant)] == [
        {"state", "t", "mu"},
        {"state", "mu"},
        {"state"},
        set(),
    ]
    for call in (Planner(MODEL), Planner(MODEL).start().step):
        with pytest.warns(UserWarning, match="needs the time"):
            call(z, mu=[0.0])
        with pytest.warns(UserWarning, match="needs mu"):
            call(z, t=0.0)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(Regulator(plain)(z[:, None]), Regulator(plain).start().step(z))


@pytest.mark.parametrize("lets_go", [True, False])
def test_outside_its_envelope_a_loop_says_so_falls_back_and_recovers(lets_go, tmp_path):
    law, limit = Regulator(random_model(4)), 0.0 if lets_go else 0.5
    seen = np.random.default_rng(0).uniform(-1, 1, (200, 4))
    law.envelope = Envelope.around(
        np.zeros((200, 0)), seen, np.zeros(0), Bounds(np.full(2, -limit), np.full(2, limit)), 3
    )
    law.save(tmp_path / "law.npz")
    loop, far = load_controller(tmp_path / "law.npz").start(), np.full(4, 10.0)
    for z in seen:
        assert np.array_equal(loop.step(z), law(z)) and loop.trusted
    np.testing.assert_array_equal(loop.step(far), np.clip(law(far), -limit, limit))
    assert "outside" in loop.reason
    assert np.abs(loop.step(np.full(4, np.nan))).max() <= limit
    assert [(loop.step(seen[0]), loop.trusted)[1] for _ in range(4)] == [False, False, True, True]


def test_each_relapse_waits_longer_until_the_loop_has_been_sound_for_a_while():
    trust = Trust(Envelope(np.array([[0.0, 1.0]]), Bounds(np.zeros(1), np.zeros(1)), patience=2, backoff=4))

    def wait_after_a_fault(sound_before):
        for x in [0.0] * sound_before + [9.0]:
            trust.judge(np.array([1.0, x]))
        return next(k for k in range(1, 99) if trust.judge(np.array([1.0, 0.0])) or not trust.reason)

    assert [wait_after_a_fault(sound) for sound in (0, 5, 30, 45)] == [2, 8, 32, 2]


def test_an_actuator_holds_delays_and_limits_its_commands():
    actuator = Actuator(
        Timing.of(Control(period=0.4, delay=0.2, rate=2.5), 0.2, 1), replace(Bounds.none(1), upper=np.array([2.5]))
    )
    acted = []
    for command in (9.0, 9.0, 9.0, -9.0):
        actuator.give(np.array([command]))
        acted += [actuator.act()[0], actuator.act()[0]]
    assert acted == [0, 1, 1, 2, 2, 2.5, 2.5, 1.5]


def test_an_envelope_takes_in_far_estimates_and_widens_along_their_axis_alone():
    corners = np.array([[-2.0, -1.0], [-2.0, 1.0], [2.0, -1.0], [2.0, 1.0]])
    box = Envelope.around(np.zeros((4, 0)), corners, np.ones(0), Bounds(np.zeros(1), np.zeros(1)), 2)
    far, beside = np.array([1.0, 5.0, 0.0]), np.array([1.0, 0.0, 2.0])
    wider = box.including(np.array([far, [1.0, 0.0, 0.5]]))
    assert box.distance(far) > 1
    assert wider.distance(far) == pytest.approx(box.distance(np.array([1.0, 2.0, 0.0])))
    assert wider.distance(beside) == pytest.approx(box.distance(beside))
    assert wider.distance(beside) > 1


@pytest.mark.parametrize("delay", [0, 2, 0.25])
def test_a_lagging_actuator_delivers_the_integral_of_its_step_response(delay):
    actuator = Actuator(Timing(1, delay, np.full(1, np.inf), lag=3.0, gain=0.8), Bounds.none(1))
    actuator.give(np.ones(1))
    foreseen, acted = actuator.under_way(), [actuator.act() for _ in range(12)]
    late = np.maximum(np.arange(1, 13) - delay, 0)
    exact = 0.8 * (late - 3 * (1 - np.exp(-late / 3)))
    # A part of a step's delay blends two commands, which is right to second order.
    np.testing.assert_allclose(np.cumsum(acted), exact, atol=0.025 if delay % 1 else 1e-12)
    assert actuator.slope == pytest.approx(0.8 / 3 * np.exp(-late[-1] / 3), rel=0.02)
    np.testing.assert_array_equal(np.ravel(foreseen), np.ravel(acted[: int(np.ceil(delay))]))
