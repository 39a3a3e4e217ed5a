import json
from dataclasses import replace

import numpy as np
import own_equations
import physics_cases
import pytest
import ufl
from physics_cases import CHANNEL, LAYER, WALL, complete_basis, shaken, square
from processes import python, spod
from toy import taylor_orders

from spod_fenicsx import (
    Dirichlet,
    FullModel,
    InputError,
    Output,
    load_case,
    load_model,
    optimize,
    project,
    replay,
    simulate,
)
from spod_fenicsx.case import dump_case
from spod_fenicsx.exporters.operators import named_operators
from spod_fenicsx.fem.fingerprint import equation_digest
from spod_fenicsx.stack import MPI


@pytest.fixture(scope="module", params=[CHANNEL, LAYER], ids=["channel", "layer"])
def model(request):
    with FullModel(load_case(request.param)) as model:
        yield model


def reduced_outputs(reduced, run, mu):
    given = np.tile(np.r_[1, mu], (len(run.controls), 1))
    return reduced.outputs(np.hstack([given, run.states[1:], run.controls]), np.diff(run.controls, axis=0, prepend=0))


def test_a_complete_basis_reproduces_every_output_and_the_cost(model, tmp_path):
    project(model, complete_basis(model)).save(tmp_path / "model.npz")
    reduced, (mu, full) = load_model(tmp_path / "model.npz"), shaken(model)
    small = replay(reduced.at(mu), reduced.measure(full.states[0], mu), full.controls)
    np.testing.assert_allclose(reduced.reconstruct(small.states[1:], small.controls, mu), full.states[1:], atol=1e-8)
    np.testing.assert_allclose(reduced_outputs(reduced, small, mu), model.outputs_along(full, mu), atol=1e-7)
    assert small.running_cost == pytest.approx(full.running_cost, rel=1e-7)
    assert tuple(named_operators(reduced)["output_names"]) == reduced.outputs.names == model.output_names


def test_truncation_is_projection_on_fewer_modes(model):
    basis = complete_basis(model)
    cut, direct = project(model, basis[:, :12]).truncated(5), project(model, basis[:, :5])
    np.testing.assert_allclose(cut.cost, direct.cost, atol=1e-9)
    np.testing.assert_allclose(cut.outputs.forms, direct.outputs.forms, atol=1e-9)
    np.testing.assert_allclose(cut.outputs.feedthrough, direct.outputs.feedthrough, atol=1e-9)


def test_gradients_pass_taylor_tests_and_both_models_find_one_optimum(model):
    mu, run = shaken(model)
    reduced = project(model, complete_basis(model))
    starts = [(model.at(mu), run.states[0]), (reduced.at(mu), reduced.measure(run.states[0], mu))]
    for system, y0 in starts:
        assert taylor_orders(system, y0, size=0.01) == pytest.approx(2, abs=0.05)
    full, small = (optimize(system, y0, tolerance=1e-7).cost for system, y0 in starts)
    assert full == pytest.approx(small, abs=1e-5)
    assert full < simulate(*starts[0]).cost - 1e-3


def test_a_force_is_the_reaction_of_the_step_that_was_solved():
    with FullModel(load_case(CHANNEL)) as model:
        mu, run = shaken(model)
        system, (past, u, previous) = model.at(mu), (run.states[-2], run.controls[-1], run.controls[-2])
        y = system.step(10.0, past, u, past, 1e-12)
        residual = model.assembler.residual(np.r_[y, system.pressure], 0.0) - model.sources @ np.r_[1, mu, u]
        reaction = (residual[: model.dofs] + 10 * model.mass @ (y - past))[model.coordinates[:, 1] < 1e-9]
        assert system.outputs(y, u, previous)[:2] == pytest.approx(-reaction.reshape(-1, 2).sum(axis=0) * [2, 1])


def test_two_ranks_give_the_same_outputs(tmp_path):
    expected = physics_cases.shaken_outputs(MPI.COMM_SELF)
    python(physics_cases.__file__, tmp_path / "values.npy", ranks=2, timeout=200)
    np.testing.assert_allclose(np.load(tmp_path / "values.npy"), expected, atol=1e-7)


HALF_CHANNEL = square(
    viscosity="0.1 + 0.05*mu1",
    load=["2 + mu2", "-3"],
    parameters={"count": 2},
    initial={"start": "steady"},
    boundary=[{"group": "left", "periodic": "right"}, {"group": "top", "slip": True}, {"group": "bottom"} | WALL],
    output=[
        {"name": "drag", "force": {"group": "bottom", "direction": [1, 0]}},
        {"name": "moment", "moment": {"group": "bottom", "centre": [0.5, 2]}},
        {"name": "tap", "pressure": [0.31, 0.2]},
        {"name": "speed", "value": {"point": [0.77, 0.4]}},
        {"name": "rate", "flux": {"group": "left"}},
    ],
)


def test_poiseuille_flow_without_an_actuator(tmp_path):
    """u = f y (2 - y) / (2 nu), and the pressure of zero mean is 3 (1/2 - y)."""
    (tmp_path / "case.toml").write_text(dump_case(load_case(HALF_CHANNEL)))
    outputs = json.loads(spod("simulate", tmp_path / "case.toml", "--mu=0.5,1", "--json").stdout)["outputs"]
    f, nu = 3, 0.125
    exact = {"drag": f, "moment": 2 * f, "tap": 0.9, "speed": f * 0.64 / (2 * nu), "rate": f / (3 * nu)}
    assert outputs == pytest.approx(exact, rel=1e-7)
    with FullModel(load_case(HALF_CHANNEL)) as model:
        with pytest.raises(InputError, match="no control input"):
            optimize(model.at(), model.initial_state())
        with pytest.raises(InputError, match=r"viscosity is -0\.05"):
            model.at([-3, 0])


@pytest.mark.parametrize("cells", [3, 8])  # dense and by SLEPc
def test_eigenvalues_follow_the_viscosity_in_a_periodic_channel(cells):
    with FullModel(load_case(HALF_CHANNEL, {"mesh.size": 1 / cells, "time.steps": 50})) as model:
        values, _ = model.eigenmodes(np.array([0.5, 0]), np.zeros(model.dofs), 2)
    assert values == pytest.approx(-0.125 * (np.pi * np.array([0.5, 1.5])) ** 2, rel=1e-2)


def test_the_reduced_distance_from_the_steady_state_beats_the_tangents():
    settings = {"cost": {"state": "steady-distance"}, "actuator": [{"force": ["y", 0]}], "load": ["2", "0"]}
    with FullModel(load_case(HALF_CHANNEL, settings)) as model:
        reduced, middle = project(model, complete_basis(model)), model.steady_state(np.zeros(2))
        fit = tangent = 0
        for mu in np.outer(np.linspace(-0.9, 0.9, 10), [1, 0]):
            y = model.steady_state(mu)
            fit += reduced.at(mu).running_cost(reduced.measure(y, mu), np.zeros(1))
            tangent += model.at(mu).running_cost(middle * (1 - 0.5 * mu[0]), np.zeros(1))
    assert 0 < fit < 0.5 * tangent


def test_jets_carry_unit_fluxes():
    fluxes = [{"name": name, "flux": {"group": name}} for name in ("upper-jet", "lower-jet")]
    case = load_case("jet-cylinder", {"mesh.size": 0.25, "output": fluxes, "cost": {}})
    with FullModel(case) as model:
        assert model.at().outputs(model.stokes[: model.dofs, -1], [1], [1]) == pytest.approx([1, -1], rel=1e-9)


def test_four_jets_reach_every_balanced_pattern_and_keep_their_bound():
    slots = ("upper-rear-jet", "upper-front-jet", "lower-front-jet", "lower-rear-jet")
    fluxes = [{"name": name, "flux": {"group": name}} for name in slots]
    with FullModel(load_case("four-jets", {"mesh.size": 0.25, "output": fluxes, "cost": {}})) as model:
        lifted = zip(model.stokes[: model.dofs, -4:].T, np.eye(4), strict=True)
        patterns = np.array([model.at().outputs(y, u, u) for y, u in lifted])
        assert patterns.sum(axis=1) == pytest.approx(0, abs=1e-9)
        assert np.linalg.matrix_rank(patterns, tol=1e-6) == 3
        assert model.bounds.upper @ np.abs(patterns) == pytest.approx(0.008)
        edges = [model.domain.data.facet_points([slot]).reshape(-1, 2) for slot in slots]
    angles = [np.angle((points - 0.2) @ [1, 1j], deg=True) % 360 for points in edges]
    expected = [[middle - 5, middle + 5] for middle in (75, 105, 255, 285)]
    assert np.array([[each.min(), each.max()] for each in angles]) == pytest.approx(np.array(expected))


def test_the_torque_of_couette_flow(tmp_path):
    (tmp_path / "ring.geo").write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {3, 1, 0, 2}; Disk(2) = {3, 1, 0, 1};\n'
        "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}\nMesh.MeshSizeMax = 0.3; Mesh.ElementOrder = 2;\n"
    )
    case = square(
        mesh={"file": tmp_path / "ring.geo"},
        boundary=[{"where": "(x - 3)^2 + (y - 1)^2 > 2"} | WALL, {"where": "(x - 3)^2 + (y - 1)^2 < 2", "name": "rod"}],
        actuator=[{"rotation": {"group": "rod"}}],
        output=[{"name": "torque", "moment": {"group": "rod"}}],
    )
    with FullModel(load_case(case)) as model:
        torque = model.at().outputs(model.steady_state(np.zeros(0), [0.5]), [0.5], [0.5])
    assert torque == pytest.approx(-4 * np.pi * 0.1 * 0.5 * 4 / 3, rel=1e-3)


def test_a_component_may_stay_free():
    """Plane Poiseuille flow needs no inflow profile: a load drives it through ends that only hold v = 0."""
    ends = [{"group": ["left", "right"], "velocity": ["free", 0]}, {"group": ["top", "bottom"]} | WALL]
    with FullModel(load_case(square(load=[1, 0], boundary=ends))) as model:
        y = model.coordinates[::2, 1]
        assert model.steady_state(np.zeros(0))[::2] == pytest.approx(5 * y * (1 - y), abs=1e-9)


def rod(domain, **changes):
    """-0.1 (1 + mu) y'' = 1 with y(0) = 0 and y'(1) = 0."""
    dx = domain.dx
    parts = {
        "element": ("Lagrange", 2),
        "source": lambda v: v * dx,
        "parameter_terms": [lambda y, v: -0.1 * ufl.inner(ufl.grad(y), ufl.grad(v)) * dx],
        "dirichlet": [Dirichlet("left")],
        "periodic": [("bottom", "top")],
        "outputs": [Output("energy", lambda y: (1 + y) ** 2 * dx), Output("in", reaction=("left", lambda x: 1))],
    }
    return own_equations.heat(domain, **parts | changes)


ROD = {"parameters": {"count": 2}, "cost": {"outputs": {"energy": 1}}}


def test_a_users_own_outputs_and_parameters():
    with FullModel(own_equations.small_case(**ROD), equation=rod) as model:
        mu, u = np.array([1.0, 0]), np.zeros(1)
        y, reduced = model.steady_state(mu), project(model, complete_basis(model))
        exact = [1 + 10 / 3 + 25 * 2 / 15, -1]
        assert model.at(mu).outputs(y, u, u) == pytest.approx(exact)
        assert reduced.outputs(np.r_[1, mu, reduced.measure(y, mu), u]) == pytest.approx(exact)


def test_every_part_of_an_equation_enters_its_digest():
    def first_outputs(domain, *others):
        return {"outputs": [*rod(domain).outputs[:1], *others]}

    changes = [
        lambda d: {},
        lambda d: {"source": None},
        lambda d: {"source": None, "loads": [rod(d).source]},
        lambda d: {"parameter_terms": []},
        lambda d: {"parameter_terms": [None, *rod(d).parameter_terms]},
        lambda d: {"periodic": []},
        lambda d: {"outputs": [Output("energy", lambda y: y * d.dx), rod(d).outputs[1]]},
        lambda d: {"outputs": [replace(rod(d).outputs[0], scale=2), rod(d).outputs[1]]},
        lambda d: first_outputs(d, Output("in", reaction=("left", lambda x: x[1]))),
        lambda d: first_outputs(d, Output("in", value=((0.2, 0.2), 0))),
        lambda d: first_outputs(d, Output("in", value=((0.2, 0.3), 0))),
        lambda d: first_outputs(d, Output("out", value=((0.2, 0.3), 0))),
    ]
    digests = []
    for change in [*changes, changes[0]]:
        with FullModel(own_equations.small_case(**ROD), equation=lambda d, c=change: rod(d, **c(d))) as model:
            digests.append(equation_digest(model))
    assert len(set(digests)) == len(changes)
    assert digests[0] == digests[-1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (lambda d: {"outputs": [Output("energy", lambda y: y**3 * d.dx)]}, "linear or quadratic"),
        (lambda d: {"outputs": [Output("energy", lambda y: y)]}, "not a form"),
        (lambda d: {"outputs": [Output("energy")]}, "exactly one"),
        (lambda d: {"outputs": [Output("energy", multiplier=(0, 0))]}, "no constraint"),
        (lambda d: {"outputs": []}, "no output"),
        (lambda d: {"parameter_terms": [lambda y, v: y * y * v * d.dx]}, "linear in each"),
        (lambda d: {"dirichlet": [Dirichlet("left", components=[1])]}, "components from 0 to 0"),
        (lambda d: {"periodic": [("bottom", "left")]}, "do not match"),
    ],
)
def test_an_equations_flaws_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        FullModel(own_equations.small_case(**ROD), equation=lambda domain: rod(domain, **changes(domain)))


@pytest.mark.parametrize(
    ("source", "settings", "words"),
    [
        (CHANNEL, {"output.3.pressure": [1.2, 0.5]}, "'tap'.*outside the mesh"),
        (CHANNEL, {"output.0.force.group": "right"}, "'drag' is taken"),
        (CHANNEL, {"output.0.force.direction": [1, 0, 0]}, "3 number"),
        (CHANNEL, {"boundary.0.where": "x < -1"}, "no boundary facet"),
        (CHANNEL, {"cost.where": "x > 2"}, "no cell"),
        (CHANNEL, {"actuator.0.force": ["x > 2", 0]}, "zero all over"),
        ("cylinder", {"mesh.size": 0.3, "boundary.1": {"group": ["wall", "rim"], "slip": True}}, "rim.*curved"),
    ],
)
def test_a_cases_flaws_are_named(source, settings, words):
    with pytest.raises(InputError, match=words):
        FullModel(load_case(source, settings))
