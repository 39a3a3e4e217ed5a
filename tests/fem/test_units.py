"""The same problem gives the same results in any units."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from processes import ROOT, python
from rescaled import Units, channel, layer, model_of, optimal_costs, reactor

from spod_fenicsx import FullModel, load_case, optimize, pod, project, replay, simulate, verify
from spod_fenicsx.feedback.estimation.sensors import Sensors
from spod_fenicsx.feedback.laws.receding import Receding
from spod_fenicsx.fem.reduction.projection import admissible_basis
from spod_fenicsx.loop.scenarios import kick
from spod_fenicsx.stack import MPI

MU = np.array([0.5])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("units")


@cache
def results(problem, units, folder):
    """In the plain problem's units: what is solved to rounding, and what rests on an optimum."""
    model, plain = model_of(problem, units, folder)
    with model:
        system, y0, per_cost = model.at(MU), model.initial_state(MU), 1 / (units.cost * units.time)
        shaken = replay(
            system, y0, 0.2 * units.control * np.random.default_rng(0).normal(size=(8, model.bounds.inputs))
        )
        best = optimize(system, y0, tolerance=1e-10).trajectory
        snapshots = np.hstack([model.homogeneous(run.states, run.controls, MU) for run in (shaken, best)])
        basis = pod(snapshots, model.mass, model.comm, size=6)
        values = basis.singular_values[:6]
        reduced = replace(
            project(model, admissible_basis(model, basis.modes)), singular_values=values / np.sqrt(snapshots.shape[1])
        )
        z0 = reduced.measure(y0, MU)
        law = Receding.about(reduced, [(0 * z0, 0 * best.controls[0])], 1.0, None)
        exact = {"states": plain(shaken.states), "outputs": model.outputs_along(shaken, MU)}
        return exact | {"cost": shaken.cost * per_cost}, {
            "optimum": best.controls / units.control,
            "spectrum": values / values[0],
            "reduced optimum": optimize(reduced.at(MU), z0).trajectory.controls / units.control,
            "kicked": plain(y0 + kick(model, reduced, np.random.default_rng(0))) - plain(y0),
            "rests": float(reduced.rests_at_origin),
            "regulator": law.goal(MU).regulate(0, z0) / units.control,
        }


def assert_alike(found, expected, tolerance):
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, abs=tolerance * np.abs(value).max(initial=0)), name


@pytest.mark.parametrize(
    "seed", [0, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, *range(4, 20)))]
)
@pytest.mark.parametrize("problem", [layer, channel, reactor])
def test_rescaling_changes_no_result(problem, seed, folder):
    units = Units.random(seed)
    # A user's mass stays the norm while the fields are of like size, so these are compared where they are not.
    usual = Units(heat=100.0 if problem is reactor else 1.0)
    if problem is reactor and 0.05 < units.heat < 20:
        units = replace(units, heat=1e3 * units.heat, offset=1e3 * units.offset)
    (exact, optimal), expected = results(problem, units, folder), results(problem, usual, folder)
    assert_alike(exact, expected[0], 1e-7)
    assert_alike(optimal, expected[1], 1e-3)


@pytest.mark.slow
def test_ranks_that_share_a_mesh_scale_alike(tmp_path):
    python(ROOT / "tests/rescaled.py", tmp_path, ranks=2)
    assert np.load(tmp_path / "1/costs.npy") == pytest.approx(optimal_costs(tmp_path, MPI.COMM_SELF), rel=1e-7)


def test_a_users_mass_stays_the_norm_of_fields_that_are_alike(folder):
    with model_of(reactor, Units(), folder)[0] as model:
        ones = np.ones(model.dofs)
        assert ones @ model.mass @ ones == pytest.approx(2 * 2.0)  # two fields on an area of two
        assert model.scales.identity == ()


def test_the_builtin_layer_keeps_the_plain_norm():
    with FullModel(load_case("convection")) as model:
        assert model.scales.identity == ()


def test_gmres_takes_the_same_iterations_in_any_units(folder):
    counts = []
    for units in (Units(), Units.random(3)):
        model, plain = model_of(channel, units, folder, {"solver.petsc": {"pc_type": "block"}})
        with model:
            last = plain(simulate(model.at(MU), model.initial_state(MU), steps=2).states[-1])
            counts.append((model.newton.krylov.iterations, last))
    assert counts[1][0] == pytest.approx(counts[0][0], rel=0.1)
    assert counts[1][1] == pytest.approx(counts[0][1], abs=1e-8)


def test_a_right_equation_is_verified_in_any_units(folder):
    case, equation, *_ = reactor(Units.random(3), folder)
    orders = verify(case, equation)
    assert [orders["jacobian_order"], orders["gradient_order"]] == pytest.approx([2, 2], abs=0.1)


def cavity(lid, **keys):
    walls = [{"group": "top", "velocity": [lid, 0]}, {"group": ["left", "right", "bottom"], "velocity": [0, 0]}]
    return load_case({"equation": "navier-stokes", "mesh": {"file": "builtin:square.geo"}, "boundary": walls} | keys)


def test_water_in_a_cavity_of_one_metre():
    costs = []
    for speed in (1.0, 1e-4):
        with FullModel(cavity(speed, viscosity=speed / 100, time={"end": 1 / speed, "steps": 2})) as model:
            costs.append(simulate(model.at(), model.initial_state()).cost)
    assert costs[1] == pytest.approx(1e-4 * costs[0], rel=1e-9)
    assert costs[1] == pytest.approx(6.703447881e-06, rel=1e-9)


@pytest.mark.parametrize("petsc", [{}, {"pc_type": "lu"}])
def test_a_tank_stays_at_rest_under_gravity(petsc):
    keys = {"viscosity": 0.01, "load": [0, -9.81], "time": {"end": 1, "steps": 4}, "solver": {"petsc": petsc}}
    keys |= {"mesh": {"file": "builtin:square.geo", "size": 0.25}, "initial": {"start": "steady"}}
    with FullModel(cavity(0, output=[{"name": "floor", "pressure": [0.3, 0]}], **keys)) as model:
        run = simulate(model.at(), model.initial_state())
        assert np.abs(run.states).max() < 1e-12
        assert model.outputs_along(run) == pytest.approx(9.81 / 2)


def test_sensors_on_a_tiny_domain_keep_their_places(folder):
    with model_of(channel, Units(length=1e-5 / 3), folder)[0] as model:
        y0 = model.initial_state()
        reduced = project(model, pod(model.admissible(y0)[:, None], model.mass, model.comm, size=1).modes)
    entries = np.arange(0, model.dofs, 2)
    about = Sensors(entries, np.ones(len(entries))).describe(reduced)
    assert np.array_equal(about["points"], model.coordinates[entries])
    assert len(set(about["sensors"])) == len(entries)
