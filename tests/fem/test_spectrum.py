"""The search for eigenvalues: none is missed, none is invented, and the time step plays no part."""

import json
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import ufl
from own_equations import small_case
from processes import environment, spod
from scipy import linalg

from spod_fenicsx import Equation, FullModel, load_case
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.linearisation import pencil_at, spectrum_at
from spod_fenicsx.fem.solvers import search
from spod_fenicsx.fem.solvers.spectrum import rightmost

NO_MU = np.zeros(0)
PERIODIC_SQUARE = {
    "equation": "burgers",
    "viscosity": 1,
    "mesh": {"file": "builtin:square.geo", "size": 0.03125},
    "time": {"end": 0.1, "steps": 20},
    "boundary": [{"group": "left", "periodic": "right"}, {"group": "bottom", "periodic": "top"}],
}
LID = {
    "equation": "navier-stokes",
    "viscosity": 0.01,
    "mesh": {"file": "builtin:square.geo", "size": 0.125},
    "time": {"end": 1, "steps": 2},
    "boundary": [{"group": "top", "velocity": [1, 0]}, {"group": ["left", "right", "bottom"], "velocity": [0, 0]}],
}
BOX = """Point(1) = {{0, {low}, 0}}; Point(2) = {{{width}, {low}, 0}};
Point(3) = {{{width}, 1, 0}}; Point(4) = {{0, 1, 0}};
Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; Line(3) = {{3, 4}}; Line(4) = {{4, 1}};
Curve Loop(1) = {{1:4}}; Plane Surface(1) = {{1}};
Transfinite Curve{{1, 3}} = {along}; Transfinite Curve{{2, 4}} = {across};
Transfinite Surface{{1}}; Recombine Surface{{1}};
Physical Curve("bottom") = {{1}}; Physical Curve("right") = {{2}}; Physical Curve("top") = {{3}};
Physical Curve("left") = {{4}}; Physical Surface("fluid") = {{1}};
"""
CUBE = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Transfinite Curve{:} = 4; Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{1};
Physical Volume("fluid") = {1};
"""


def spectrum(source, settings, count, **options):
    with FullModel(load_case(source, settings)) as model:
        mu = np.zeros(model.case.parameters.count)
        return spectrum_at(model, mu, model.steady_state(mu), count, **options)


def geometry(folder, text):
    (folder / "mesh.geo").write_text(text)
    return {"mesh": {"file": str(folder / "mesh.geo")}}


def all_eigenvalues(model, state):
    """By LAPACK's QZ, on the free dofs of the assembled matrices."""
    pencil = pencil_at(model, np.zeros(model.case.parameters.count), state)
    free = np.setdiff1d(np.arange(model.layout.size), model.boundary.dofs)
    mass = np.zeros(pencil.operator.shape)
    mass[: model.dofs, : model.dofs] = model.mass.toarray()
    values = linalg.eigvals(pencil.operator.toarray()[np.ix_(free, free)], mass[np.ix_(free, free)])
    values = values[np.abs(values) < 1e7]
    return values[np.argsort(-values.real)]


def assert_same_values(found, expected, error=1e-6):
    """But for the signs of the frequencies, since a count may split a pair."""
    assert found.real == pytest.approx(expected.real, abs=error)
    assert np.sort(np.abs(found.imag)) == pytest.approx(np.sort(np.abs(expected.imag)), abs=error)


def test_modes_that_grow_faster_than_the_time_step_resolves_are_all_found():
    with FullModel(load_case("burgers", {"mesh.size": 0.05, "growth": 3})) as model:
        mu, rest = np.zeros(64), np.zeros(model.dofs)
        exact = all_eigenvalues(model, rest)
        three, growing = (spectrum_at(model, mu, rest, 3, growing=growing) for growing in (False, True))
    assert three.values == pytest.approx([3, 2.802, 2.802], abs=1e-3)
    assert growing.values == pytest.approx(exact[exact.real > 0], abs=1e-8)
    assert len(growing.values) > 10 and (growing.line, growing.reach) == (0, np.inf)


def test_a_wake_is_unstable_at_any_time_step():
    coarse = {"mesh.size": 0.1}
    one, many = (spectrum("cylinder", coarse | {"time.steps": steps}, 2) for steps in (1, 2000))
    assert one.values == pytest.approx(many.values, rel=1e-8)
    assert one.growing.all() and 0.25 < one.values[0].imag * 0.1 / (2 * np.pi) < 0.31


def test_a_repeated_eigenvalue_is_listed_as_often_as_it_occurs():
    found = spectrum(PERIODIC_SQUARE, {}, 6)
    assert found.values[:5] == pytest.approx([0, *[-39.6054] * 4], abs=1e-4)
    assert found.values[5].real < -70 and np.linalg.matrix_rank(found.modes, tol=1e-3) == 6


def test_neutral_modes_do_not_grow():
    found = spectrum(PERIODIC_SQUARE | {"equation": "navier-stokes"}, {"mesh.size": 0.1}, 2, growing=True)
    assert found.values.tolist() == [0, 0] and not found.growing.any()


def test_a_flow_has_the_eigenvalues_of_its_dense_matrices():
    with FullModel(load_case(LID, {"viscosity": 0.002})) as model:
        state = model.steady_state(NO_MU)
        found = spectrum_at(model, NO_MU, state, 12)
        assert_same_values(found.values, all_eigenvalues(model, state)[:12])
    assert found.residuals.max() < 1e-7


def oscillators(rate, damping):
    """Two components turn at `rate` and grow at 0.01. A third has many slow modes that decay."""

    def equation(domain):
        from dolfinx import fem

        reaction = fem.Constant(domain.mesh, np.array([[0.01, -rate, 0], [rate, 0.01, 0], [0, 0, -0.001]]))
        diffusion = fem.Constant(domain.mesh, np.diag([damping, damping, 1e-3]))
        return Equation(
            element=("Lagrange", 1, (3,)),
            mass=lambda y, v: ufl.inner(y, v) * domain.dx,
            dynamics=lambda y, v: (
                (ufl.inner(reaction * y, v) - ufl.inner(diffusion * ufl.grad(y), ufl.grad(v))) * domain.dx
            ),
            cost=lambda y, v: ufl.inner(y, v) * domain.dx,
        )

    return equation


@pytest.mark.parametrize("rate", [0.003, 3.0, 3000.0])
def test_a_weakly_growing_pair_is_found_at_any_frequency(rate):
    with FullModel(small_case(10), equation=oscillators(rate, 0.01 * max(1, rate))) as model:
        found = spectrum_at(model, NO_MU, np.zeros(model.dofs), 3)
    assert found.values == pytest.approx([0.01 + 1j * rate, 0.01 - 1j * rate, -0.001], abs=1e-6)


def test_a_search_that_has_to_stop_says_how_far_it_came(monkeypatch):
    monkeypatch.setattr(search, "_ATTEMPTS", search._ATTEMPTS[:2])
    with FullModel(small_case(10), equation=oscillators(3000.0, 0.01)) as model:
        found = spectrum_at(model, NO_MU, np.zeros(model.dofs), 1)
    assert found.values == pytest.approx([-0.001]) and 1 < found.reach < 3000


def test_the_eigenvalues_of_a_wrong_solver_are_refused():
    with FullModel(load_case(LID)) as model:
        state = model.steady_state(NO_MU)
        pencil = replace(pencil_at(model, NO_MU, state), inverse=pencil_at(model, NO_MU, 0.9 * state).inverse)
        with pytest.raises(NumericalError, match="residual"):
            rightmost(pencil, 2, growing=False)


def test_the_command_counts_all_that_grow_and_says_where_it_searched(tmp_path):
    settings = ["--set", "mesh.size=0.04", "--set", "growth=3"]
    text = spod("stability", "burgers", *settings, "--count", 3, cwd=tmp_path).stdout
    assert [float(line.split()[0]) for line in text.splitlines()[1:4]] == pytest.approx([3, 2.802, 2.802], abs=1e-3)
    # 3 - 0.02 pi^2 (i^2 + j^2) is positive for 15 pairs of whole numbers.
    assert "all growth rates above 0, at all frequencies" in text and "15 modes grow" in text


@pytest.mark.slow
def test_a_long_search_reports_progress_and_can_be_interrupted(tmp_path):
    command = [sys.executable, "-m", "spod_fenicsx", "stability", "open-cavity", "--set", "mesh.size=0.06"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=tmp_path, env=environment()) as process:
        assert any(line.startswith("Eigenvalues:") for line in process.stderr)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130 and "interrupted" in rest and "Traceback" not in rest


@pytest.mark.slow
def test_the_three_drifts_of_a_periodic_cube_are_neutral(tmp_path):
    ends = [{"where": f"{axis} > 0.999", "name": f"{axis}1"} for axis in "xyz"]
    starts = [{"where": f"{axis} < 0.001", "periodic": f"{axis}1"} for axis in "xyz"]
    case = PERIODIC_SQUARE | {"equation": "navier-stokes", "boundary": ends + starts} | geometry(tmp_path, CUBE)
    assert spectrum(case, {}, 3, growing=True).values.tolist() == [0, 0, 0]


@pytest.mark.slow
def test_a_fast_pair_among_the_slow_modes_of_a_driven_cavity(tmp_path):
    box = BOX.format(low=0, width=1, along="33 Using Bump 0.1", across="33 Using Bump 0.1")
    found = spectrum(LID | geometry(tmp_path, box), {"viscosity": 1.2e-4, "time.end": 20, "time.steps": 100}, 10)
    assert found.values[8:] == pytest.approx([-0.025037 + 4.03752j, -0.025037 - 4.03752j], abs=1e-5)


@pytest.mark.slow
def test_orszags_mode_at_time_steps_a_hundredfold_apart(tmp_path):
    box = BOX.format(low=-1, width="2*Pi", along=33, across="61 Using Bump 0.1")
    sides = [{"group": ["bottom", "top"], "velocity": [0, 0]}, {"group": "left", "periodic": "right"}]
    case = LID | {"viscosity": 1e-4, "load": [2e-4, 0], "boundary": sides} | geometry(tmp_path, box)
    long, short = (spectrum(case, {"time.end": 20, "time.steps": n}, 1, growing=True).values for n in (10, 1000))
    assert long == pytest.approx(short, abs=1e-9)
    assert long == pytest.approx([0.00373967 + 0.23752649j, 0.00373967 - 0.23752649j], abs=2e-5)


@pytest.mark.slow
def test_the_open_cavitys_growing_pairs_at_time_steps_a_hundredfold_apart(tmp_path):
    def growing(steps):
        done = spod("stability", "open-cavity", "--set", f"time.steps={steps}", "--count", 8, "--json", cwd=tmp_path)
        answer = json.loads(done.stdout)
        assert answer["growing"] == 8 and answer["searched"] == {"right_of": 0, "within": None}
        return np.array(answer["eigenvalues"][::2]) @ [1, 1j]

    long, short = growing(8), growing(800)
    assert long == pytest.approx(short, abs=1e-7)
    # The values of the FlowControl toolbox, on its own mesh.
    published = np.array([0.889 + 10.899j, 0.727 + 13.800j, 0.461 + 7.881j, 0.0318 + 16.726j])
    assert long.real == pytest.approx(published.real, abs=0.02) and long.imag == pytest.approx(published.imag, rel=2e-3)


def test_a_neutral_mode_is_found_when_it_is_the_only_one_asked_for():
    assert spectrum("burgers", {"mesh.size": 0.0417}, 1).values.tolist() == [0]
