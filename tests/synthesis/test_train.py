from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.legendre import legval
from toy import problem_of, random_model

from spod_fenicsx import InputError, NumericalError, load_controller, optimize
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.synthesis.problem import ReducedStart, closed_loop
from spod_fenicsx.synthesis.train.box import Box, pole_free_boxes
from spod_fenicsx.synthesis.train.cross_process import CrossProcess
from spod_fenicsx.synthesis.train.fit_cross import fit_by_cross, without_drift_at_rest
from spod_fenicsx.synthesis.train.fitting import _against_cross, fit_train
from spod_fenicsx.synthesis.train.imitation import by_regression

pytestmark = pytest.mark.xdist_group("train")


def random_law(generator, width):
    ranks, nodes = (1, 3, 9, 5), (4, 2, 6)
    cores = [generator.standard_normal((ranks[k], nodes[k], ranks[k + 1])) for k in range(3)]
    coordinates, features, linear = (generator.standard_normal((rows, width)) for rows in (3, 4, 2))
    return TrainLaw(0.5 * coordinates, features, linear, cores, generator.standard_normal((5, 2, 4)))


def scenarios(model, count, seed):
    generator = np.random.default_rng(seed)
    return [
        ReducedStart(generator.uniform(-0.4, 0.4, model.modes), generator.uniform(-0.2, 0.2, model.parameters))
        for _ in range(count)
    ]


@pytest.fixture(scope="module")
def process():
    with CrossProcess() as running:
        yield running


def test_the_kernel_evaluates_the_documented_formula(tmp_path):
    generator, model = np.random.default_rng(0), random_model(0, parameters=2, bound=30.0)
    law = random_law(generator, 8)
    TensorTrain(model.measurement, model.bounds, law, 4.0).save(tmp_path / "tt.npz")
    controller = load_controller(tmp_path / "tt.npz")
    for t in generator.uniform(0, 6, 50):
        x = np.concatenate([[1, t if t < 4 else 2], generator.standard_normal(6)])
        row = np.ones(1)
        for core, s in zip(law.cores, np.clip(law.coordinates @ x, -1, 1), strict=True):
            row = row @ legval(s, core.transpose(1, 0, 2))
        expected = law.linear @ x + np.einsum("a,aif,f", row, law.head, law.features @ x)
        np.testing.assert_allclose(controller(x[4:], t, x[2:4]), np.clip(expected, -30, 30), rtol=1e-11)
    with pytest.raises(InputError, match="NaN"):
        controller(np.full(4, np.nan), 0, x[2:4])
    with pytest.raises(InputError, match="time"):
        controller(np.zeros(4), np.nan, x[2:4])


def test_the_value_at_rest_can_be_taken_off_for_all_times():
    generator = np.random.default_rng(1)
    law = random_law(generator, 6)
    law.coordinates[0, 2:] = law.coordinates[1:, 1] = 0
    law = replace(law, features=np.eye(1, 6), head=law.head[:, :, :1], linear=0 * law.linear)
    x = np.column_stack([np.ones(9), generator.standard_normal((9, 5))])
    np.testing.assert_allclose(without_drift_at_rest(law)(x), law(x) - law(x * [1, 1, 0, 0, 0, 0]), atol=1e-11)


def test_the_cross_finds_a_known_function_of_low_rank_and_repeats_itself(process):
    def function(x):
        return np.array([np.sin(x[2:].sum()), np.cos(x[2:].sum()) + x[3]])

    box = Box(np.arange(2, 10), np.array([[1, 0, *[-0.3] * 8], [1, 0, *[0.4] * 8]]))
    settings = {"nodes": 6, "tolerance": 1e-5, "max_rank": 12, "seed": 3}
    law, info = fit_by_cross(process, function, box, **settings)
    x = box.points(np.random.default_rng(9).uniform(-1, 1, (100, 8)))
    np.testing.assert_allclose(law(x), [function(point) for point in x], atol=1e-4)
    assert law.rank == 5  # sine, cosine, one, and the linear fit of each component
    assert info["held_out_error"] < 1e-4
    np.testing.assert_allclose(fit_by_cross(process, function, box, **settings)[0](x), law(x), atol=1e-12)


def test_a_cross_that_does_not_converge_is_an_error(process):
    box = Box(np.arange(2, 9), np.array([[1, 0, *[-1] * 7], [1, 0, *[1] * 7]]))
    with pytest.raises(NumericalError, match="max_rank"):
        fit_by_cross(
            process,
            lambda x: np.sin([3 * x[2:] @ x[:1:-1]]),
            box,
            nodes=6,
            tolerance=1e-6,
            max_rank=2,
            seed=0,
        )


def test_the_box_stops_before_a_pole():
    paths = [np.array([[1, 0, 0, 0], [1, 0, size, size]]) for size in (0.2, 0.4, 1.5, 0.5)]
    box = pole_free_boxes(lambda x: 1 / (1 - x[2:3]), paths, np.arange(2, 4), 0)[-1]
    assert [box.holds(path) for path in paths] == [True, True, False, True]


def test_a_train_of_the_sdre_matches_it_rests_exactly_and_stays_linear_outside():
    model = random_model(2, growth=0.2)
    teacher = Regulator(model, state_dependent=True)
    train = fit_train(teacher, problem_of(model, scenarios(model, 20, 0), method="cross"))
    for scenario in scenarios(model, 5, 1):
        assert closed_loop(model, train, scenario).cost == pytest.approx(
            closed_loop(model, teacher, scenario).cost, rel=1e-3
        )
    assert not train(np.zeros(4)).any()
    far = [train(np.full(4, size)) for size in (100, 200, 300)]
    np.testing.assert_allclose(far[2] - far[1], far[1] - far[0], rtol=1e-9)


def test_a_cross_for_one_mu_has_the_state_alone_as_coordinates():
    model, mu = random_model(2, parameters=2, growth=0.2), np.array([0.15, -0.1])
    teacher = Regulator(model, state_dependent=True)
    starts = [replace(scenario, mu=mu) for scenario in scenarios(model, 20, 0)]
    train = fit_train(teacher, problem_of(model, starts, method="cross"))
    assert len(train.info["nodes"]) == model.modes
    for z in (start.z / 2 for start in starts):
        np.testing.assert_allclose(train(z, mu=mu), teacher(z, mu=mu), atol=2e-3)


@pytest.mark.parametrize("parameters", [0, 2])
def test_one_regression_serves_all_times_and_parameters(parameters):
    model = random_model(2, parameters=parameters, growth=0.2)
    train = fit_train(Planner.replanning(model), problem_of(model, scenarios(model, 48, 0)))
    for scenario in scenarios(model, 5, 1):
        assert closed_loop(model, train, scenario).cost < 1.01 * optimize(model.at(scenario.mu), scenario.z).cost
    assert parameters or not train(np.zeros(4), t=1.3).any()


def test_a_cross_replaces_a_regression_only_where_it_does_better():
    model = random_model(2, growth=0.2)
    problem = problem_of(model, scenarios(model, 18, 0))
    teacher = problem.controller("receding")
    good, held_out = by_regression(teacher, problem)
    weak = good.with_law(replace(good.train, linear=0.3 * good.train.linear, head=0 * good.train.head))
    weak.info = dict(good.info)
    kept, replaced = (_against_cross(teacher, problem, train, held_out) for train in (good, weak))
    assert kept is good and "cross" in kept.info
    assert replaced.info["method"] == "cross"
    for scenario in scenarios(model, 3, 1):
        assert closed_loop(model, replaced, scenario).cost < closed_loop(model, weak, scenario).cost
