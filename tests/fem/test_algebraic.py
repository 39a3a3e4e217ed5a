"""Fields without a time derivative, on Kuramoto-Sivashinsky in mixed form: u_t = -u u_x - w - w_xx, with w = u_xx."""

from dataclasses import replace

import numpy as np
import pytest
import ufl

from spod_fenicsx import (
    Dirichlet,
    Equation,
    FullModel,
    InputError,
    Output,
    load_case,
    project,
    replay,
    run,
    simulate,
    verify,
)

LENGTH = 22


def flame(domain, length=LENGTH, extra=lambda y, v: 0):
    dx, x = domain.dx, ufl.SpatialCoordinate(domain.mesh)[0]

    def slope(field):
        return field.dx(0) / length

    def dynamics(y, v):
        (u, w), (p, q) = y, v
        return (-w * p + slope(w) * slope(p) - w * q - slope(u) * slope(q) + extra(y, v)) * dx

    def push(centre):
        return lambda v: ufl.exp(20 * (ufl.cos(2 * np.pi * (x - centre)) - 1)) * v[0] * dx

    return Equation(
        element=("Lagrange", 2, (2,)),
        mass=lambda y, v: y[0] * v[0] * dx,
        dynamics=dynamics,
        convection=lambda a, y, v: -a[0] * slope(y[0]) * v[0] * dx,
        cost=lambda y, v: y[0] * v[0] * dx,
        controls=[push(centre) for centre in (0.1, 0.3, 0.6, 0.85)],
        periodic=[("left", "right")],
    )


def case_of(cells, **sections):
    mesh = {"file": "builtin:line.geo", "size": 1 / cells}
    return load_case({"equation": "custom", "mesh": mesh, "time": {"end": 2.0, "steps": 10}} | sections)


def growth(waves):
    k = 2 * np.pi * np.asarray(waves) / LENGTH
    return k**2 - k**4


@pytest.mark.parametrize("cells", [64, 200], ids=["dense", "searched"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_eigenvalues_follow_the_dispersion_relation(cells, adjoint):
    with FullModel(case_of(cells), equation=flame) as model:
        values, _ = model.eigenmodes(np.zeros(0), np.zeros(model.dofs), 9, adjoint=adjoint)
    np.testing.assert_allclose(values, growth([2, 2, 3, 3, 1, 1, 0, 4, 4]), rtol=2e-4, atol=1e-9)


def test_a_small_wave_starts_with_its_curvature_and_grows_at_its_rate():
    time = {"end": 2.0, "steps": 100, "scheme": "bdf2"}
    with FullModel(case_of(64, time=time, initial={"mean": ["1e-6*sin(4*pi*x)", 5]}), equation=flame) as model:
        first, *_, last = simulate(model.at(), model.initial_state()).states
    np.testing.assert_allclose(first[1::2], -((4 * np.pi / LENGTH) ** 2) * first[::2], atol=2e-9)
    np.testing.assert_allclose(last[::2], np.exp(2 * growth(2)) * first[::2], atol=2e-10)


def held(domain):
    """Values of both fields, a slope of u at the right end, and a source and a load in w's equation."""
    equation = flame(domain, 6, lambda y, v: 0.1 * v[1] - y[0] ** 3 * v[0])
    return replace(
        equation,
        periodic=[],
        controls=[lambda v: v[1] * domain.ds("right")],
        loads=[lambda v: v[1] * domain.dx],
        dirichlet=[Dirichlet("left", lambda x: [[0.2], [0.1]], control_modes=[lambda x: [[0.0], [1.0]]])],
    )


@pytest.mark.slow
def test_a_reduced_model_of_all_modes_is_the_full_model():
    case = case_of(4, parameters={"count": 1}, initial={"mean": ["x*x", 0]}, basis={"interpolation_points": 999})
    controls, mu = 0.2 * np.random.default_rng(0).standard_normal((10, 2)), np.array([0.3])
    with FullModel(case, equation=held) as model:
        free = np.setdiff1d(np.flatnonzero(~model.algebraic), model.boundary.dofs)
        modes = np.zeros((model.dofs, len(free)))
        modes[free] = np.linalg.inv(np.linalg.cholesky(model.mass.toarray()[np.ix_(free, free)])).T
        y0 = model.initial_state(mu)
        full = replay(model.at(mu), y0, controls)
        reduced = project(model, model.completed(modes), states=full.states)
    small = replay(reduced.at(mu), reduced.measure(y0, mu), controls)
    np.testing.assert_allclose(reduced.reconstruct(small.states[-1], controls[-1], mu), full.states[-1], atol=1e-7)
    assert small.cost == pytest.approx(full.cost, rel=1e-8)
    assert verify(case, held)["gradient_order"] > 1.9


@pytest.mark.parametrize(
    ("equation", "words"),
    [
        (lambda domain: flame(domain, extra=lambda y, v: y[0] ** 2 * v[1]), "Component 1 .* must be linear"),
        (lambda domain: flame(domain, extra=lambda y, v: y[1] * v[1]), "does not determine it"),
        (lambda domain: replace(held(domain), outputs=[Output("r", reaction=("left", lambda x: 1))]), "every field"),
    ],
    ids=["nonlinear", "undetermined", "reaction"],
)
@pytest.mark.slow
def test_what_cannot_be_eliminated_is_refused(equation, words):
    with pytest.raises(InputError, match=words):
        FullModel(case_of(4, parameters={"count": 1}), equation=equation)


@pytest.mark.slow
def test_a_whole_study_calms_the_flame_from_its_state_and_from_sensors(tmp_path):
    case = case_of(
        24,
        time={"end": 20, "steps": 50},
        parameters={"count": 6, "scale": 0.5},
        initial={"parameter_mode": ["cos(2*pi*floor((k + 1)/2)*x + k*pi/2)", 0]},
        cost={"control_weight": 0.1},
        sampling={"count": 6},
        basis={"size": 16},
        feedback={"controllers": ["lqr", "mpc"], "validation_count": 2},
        sensors={"count": 8},
        evaluation={"count": 2, "robustness": False},
    )
    found = run(case, tmp_path, equation=flame)["controllers"]
    for name in ("mpc", "sensors"):
        assert found[name]["late_cost"] < 0.01 * found["uncontrolled"]["late_cost"]
    assert found["rig"]["design"]["components"] == [0] * 8
