"""Preconditioned GMRES against LU factors."""

import sys

import numpy as np
import pytest
from physics_cases import CHANNEL
from processes import ROOT, python
from toy import TINY_STEP_3D

from spod_fenicsx import FullModel, cost_gradient, load_case, replay
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.fem.solvers import krylov, newton
from spod_fenicsx.stack import MPI

BLOCK = {"solver.petsc.pc_type": "block"}
STEP = TINY_STEP_3D | {"time.steps": 3, "time.end": 1, "initial.start": "steady", "initial.mean": ["0.1*z", 0, 0]}
CASES = {
    "outputs": (CHANNEL, {}),
    "enclosed and periodic": ("convection", {"mesh.size": 0.7, "time.steps": 3, "time.end": 1, "initial.develop": 0}),
    "no constraint": ("burgers", {"time.steps": 3, "time.end": 0.3}),
}


def solved(model):
    """The liftings, a run from the start, and its gradient."""
    mu = np.full(model.case.parameters.count, 0.1)
    controls = 0.1 * np.random.default_rng(0).standard_normal((model.grid.steps, model.bounds.inputs))
    run = replay(model.at(mu), model.initial_state(mu), controls)
    return model.lifting, run.states, cost_gradient(model.at(mu), run)


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8 * np.abs(theirs).max())


@pytest.fixture(scope="module")
def by_lu():
    with FullModel(load_case("step-3d", STEP)) as model:
        assert model.newton.krylov is None
        return solved(model)


@pytest.mark.parametrize("name", CASES)
def test_gmres_agrees_with_lu(name):
    source, settings = CASES[name]
    with FullModel(load_case(source, settings)) as direct, FullModel(load_case(source, settings | BLOCK)) as iterative:
        assert_same(solved(iterative), solved(direct))
        assert 0 < iterative.newton.krylov.iterations < 30 * iterative.newton.factors.solves


@pytest.mark.slow
def test_gmres_on_two_ranks_agrees_with_lu_on_one_in_three_dimensions(by_lu, tmp_path):
    python(
        "-m", "mpi4py", __file__, tmp_path / "a.npz", ranks=2, timeout=120, env={"PYTHONPATH": f"{ROOT}:{ROOT}/tests"}
    )
    assert_same(np.load(tmp_path / "a.npz").values(), by_lu)


def test_lu_stands_in_where_the_chosen_gmres_stalls(by_lu, monkeypatch):
    monkeypatch.setitem(newton._LARGEST_MULTIFRONTAL, 3, 100)
    monkeypatch.setitem(krylov._OPTIONS, "ksp_max_it", "1")
    with FullModel(load_case("step-3d", STEP)) as model:
        assert_same(solved(model), by_lu)
        assert model.newton.krylov.iterations > 0


@pytest.mark.parametrize(
    ("option", "value", "error", "message"),
    [
        ("ksp_max_it", 1, NumericalError, "GMRES stalled"),
        ("ksp_typo", 1, InputError, "does not use ksp_typo"),
        ("state_pc_type", "magic", InputError, "refuses"),
    ],
)
def test_bad_options_give_no_result(option, value, error, message):
    with pytest.raises(error, match=message):
        FullModel(load_case(CHANNEL, BLOCK | {f"solver.petsc.{option}": value}))


if __name__ == "__main__":
    with FullModel(load_case("step-3d", STEP | BLOCK), MPI.COMM_WORLD) as shared:
        results = solved(shared)
        if shared.comm.rank == 1:
            np.savez(sys.argv[1], *results)
