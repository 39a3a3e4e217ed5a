"""A train's compiled closed loops, against `simulate` and against differences of the cost."""

from dataclasses import replace

import numpy as np
import pytest
from own_equations import complete_basis, motley, small_case
from physics_cases import CHANNEL
from physics_cases import complete_basis as complete_flow_basis
from toy import random_model

from spod_fenicsx import FullModel, load_case, project, simulate
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.synthesis.problem import ReducedStart, closed_loop
from spod_fenicsx.synthesis.train.loops import Loops, Task

pytestmark = pytest.mark.xdist_group("train")


@pytest.fixture(scope="module", params=["bounded", "interpolated", "outputs"])
def model(request):
    if request.param == "bounded":
        return random_model(0, parameters=2, scheme="bdf2", bound=0.05)
    if request.param == "outputs":
        with FullModel(load_case(CHANNEL)) as full:
            return project(full, complete_flow_basis(full))
    with FullModel(small_case(parameters={"count": 1}), equation=motley) as full:
        basis = complete_basis(full)
        return project(full, basis, states=0.1 * np.random.default_rng(0).standard_normal((200, full.dofs)))


def random_train(model, generator):
    width, ranks = 2 + model.parameters + model.modes, (1, 3, 2)
    cores = [generator.standard_normal((ranks[k], 3, ranks[k + 1])) for k in range(2)]
    coordinates, features, linear = (0.1 * generator.standard_normal((rows, width)) for rows in (2, 4, model.inputs))
    law = TrainLaw(coordinates, features, linear, cores, 0.1 * generator.standard_normal((2, model.inputs, 4)))
    return TensorTrain(model.measurement, model.bounds, law, np.inf)


def starts(model, generator, count):
    return [
        ReducedStart(generator.uniform(-0.1, 0.1, model.modes), generator.uniform(-0.2, 0.2, model.parameters))
        for _ in range(count)
    ]


def test_each_loop_is_the_simulation_and_does_not_depend_on_the_others(model, monkeypatch):
    generator, loops = np.random.default_rng(0), Loops(model)
    train = random_train(model, generator)
    tasks = [Task(start, 5 + index) for index, start in enumerate(starts(model, generator, 11))]
    monkeypatch.delattr(Loops, "_with_care")
    runs = loops(train, tasks)
    for task, run in zip(tasks, runs, strict=True):
        expected = closed_loop(model, train, task.start, task.steps)
        np.testing.assert_allclose(run.states, expected.states, atol=1e-8)
        np.testing.assert_allclose(run.running_cost, expected.running_cost, rtol=1e-6)
    np.testing.assert_array_equal(loops(train, tasks[6:7])[0].states, runs[6].states)


def test_a_loop_that_diverges_or_has_no_step_is_none():
    model, generator = random_model(0, growth=2.0), np.random.default_rng(0)
    train, (start,) = random_train(model, generator), starts(model, generator, 1)
    tasks = [Task(replace(start, peak=1.0), 40), Task(replace(start, z=np.nan * start.z), 3), Task(start, 3)]
    assert [run is None for run in Loops(model)(train, tasks)] == [True, True, False]


def test_the_slopes_are_those_of_the_cost_under_feedback(model):
    generator, steps = np.random.default_rng(1), 5
    model = replace(model, bounds=model.bounds.none(model.inputs))
    gains, final = 0.1 * generator.standard_normal((steps, model.inputs, 3)), generator.standard_normal(model.modes)
    controls, direction = 0.1 * generator.standard_normal((2, steps, model.inputs))

    def run(start, length):
        shifted = controls + length * direction
        path = simulate(model.at(start.mu), start.z, lambda k, z: shifted[k] + gains[k] @ z[:3], steps=steps)
        return path, path.cost + final @ path.states[-1]

    scenarios = starts(model, generator, 3)
    slopes = Loops(model).control_slopes([(run(start, 0)[0], start.mu, gains, final) for start in scenarios])
    for start, slope in zip(scenarios, slopes, strict=True):
        assert np.vdot(slope, direction) == pytest.approx((run(start, 1e-4)[1] - run(start, -1e-4)[1]) / 2e-4, rel=1e-5)
