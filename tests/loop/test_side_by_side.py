"""Runs that share the chord steps give what each gives alone, whatever their company."""

import numpy as np
import pytest
from physics_cases import CHANNEL, LAYER

from spod_fenicsx import FullModel, NumericalError, load_case, replay
from spod_fenicsx.loop import plant
from spod_fenicsx.loop.closed_loop import ClosedLoop
from spod_fenicsx.loop.stepping import SideBySide

STEPS, RUNS = 6, 11


def pushed(full, number, strength=0.3):
    """A run with a mu and controls of its own: its states, and its cost, outputs and power."""
    generator = np.random.default_rng(number)
    mu = generator.uniform(-1, 1, full.case.parameters.count)
    controls = strength * generator.standard_normal((STEPS + number % 3, full.bounds.inputs))
    start = plant.Plant(full, full.initial_state(mu), mu, 1e-10)
    loop = ClosedLoop(start, None, states=np.empty((1 + len(controls), full.dofs)), observed=True)
    try:
        yield from loop.running(len(controls), controls)
    except NumericalError:
        return None
    return mu, loop.trajectory, loop.series


@pytest.fixture(params=[CHANNEL, LAYER], ids=["channel", "periodic layer"])
def full(request):
    with FullModel(load_case(request.param, {"time.scheme": "bdf2"})) as model:
        yield model


@pytest.fixture
def solved_alone(monkeypatch):
    calls, advance = [], plant.advance
    monkeypatch.setattr(plant, "advance", lambda *arguments: calls.append(arguments) or advance(*arguments))
    return calls


def together(full, runs, width=8):
    return dict(SideBySide(full, np.zeros(full.bounds.inputs))(runs.items(), width))


def assert_as_replayed(full, mu, path, series):
    alone = replay(full.at(mu), path.states[0], path.controls)
    np.testing.assert_allclose(path.states, alone.states, atol=1e-7 * np.abs(alone.states).max())
    np.testing.assert_allclose(path.running_cost, alone.running_cost, rtol=1e-6)
    outputs = full.outputs_along(alone, mu)
    np.testing.assert_allclose(np.transpose([*series.outputs.values()]), outputs, atol=1e-6 * np.abs(outputs).max())


def test_each_run_is_that_of_newtons_method(full, solved_alone):
    found = together(full, {number: pushed(full, number) for number in range(RUNS)})
    assert len(solved_alone) == RUNS  # BDF2 starts with a step of another rate
    for number in range(RUNS):
        assert_as_replayed(full, *found[number])


@pytest.mark.parametrize("full", [LAYER], indirect=True)
def test_a_violent_run_goes_on_alone_and_changes_no_digit_of_the_others(full, solved_alone):
    def runs(numbers):
        return {number: pushed(full, number, {1: 60.0, 4: np.nan}.get(number, 0.3)) for number in numbers}

    crowd = together(full, runs(range(RUNS)))
    assert len(solved_alone) > RUNS and crowd[4] is None
    assert_as_replayed(full, *crowd[1])
    for numbers, width in (([9, 1, 0], 2), ([1, 10], 1)):
        for number, (_, path, _) in together(full, runs(numbers), width).items():
            np.testing.assert_array_equal(path.states, crowd[number][1].states)
