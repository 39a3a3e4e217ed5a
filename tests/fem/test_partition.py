"""On a partition, each rank holds its part of every state, and the results are those of one rank."""

import sys
from pathlib import Path

import numpy as np
import pytest
from processes import ROOT, python

from spod_fenicsx import cost_gradient, load_case, optimize, project, replay
from spod_fenicsx.fem.model import PartitionedModel
from spod_fenicsx.fem.reduction.projection import orthonormalised
from spod_fenicsx.stack import MPI
from spod_fenicsx.study.workspace.trajectory_files import read_part, write_run

SHORT = {"time.end": 2, "time.steps": 4, "initial.develop": 0}
CASES = {
    "pinball": ("pinball", SHORT | {"mesh.size": 4.5, "cost.outputs.drag": 1.0}),
    "periodic": ("convection", SHORT | {"mesh.size": 0.6}),
    "krylov": ("convection", SHORT | {"mesh.size": 0.6, "solver.petsc.pc_type": "block", "solver.memory": 1e-6}),
}


def results(name, comm, folder):
    with PartitionedModel(load_case(*CASES[name]), comm) as full:
        layout, mu = full.layout, np.full(full.case.parameters.count, 0.4)
        system, y0 = full.at(mu), full.initial_state(mu)
        run = replay(system, y0, 0.1 * np.cos(np.arange(4.0 * full.bounds.inputs)).reshape(4, -1))
        write_run(full, folder / f"{comm.size}.npz", vars(run))
        np.testing.assert_allclose(read_part(full, folder / f"{comm.size}.npz")["states"], run.states, atol=1e-13)
        found = {"held": comm.allreduce(full.dofs, max) / full.whole.dofs, "gradient": cost_gradient(system, run)}
        if name != "krylov":
            model = project(full, orthonormalised(full, full.homogeneous(run.states, run.controls, mu)[:, :2]))
            found |= {"dynamics": model.dynamics, "projector": model.projector, "forms": model.outputs.forms}
            found["growth"] = full.eigenmodes(mu, y0, 2)[0].real
            found["optimum"] = optimize(system, y0, tolerance=1e-7).cost
        return found | {"outputs": full.outputs_along(run, mu), "end": layout.whole(run.states[-1])}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "periodic")) for name in CASES]
)
def test_two_ranks_hold_half_each_and_agree_with_one(name, tmp_path):
    alone = results(name, MPI.COMM_SELF, tmp_path)
    python("-m", "mpi4py", __file__, name, tmp_path, ranks=2, timeout=300, env={"PYTHONPATH": f"{ROOT}:{ROOT}/tests"})
    shared = np.load(tmp_path / "shared.npz")
    assert alone.pop("held") == 1
    assert shared["held"] < 0.85
    for key, value in alone.items():
        np.testing.assert_allclose(shared[key], value, atol=1e-6 * np.abs(value).max(), err_msg=key)
    np.testing.assert_allclose(*(np.load(tmp_path / f"{ranks}.npz")["states"] for ranks in (1, 2)), atol=1e-7)


if __name__ == "__main__":
    found = results(sys.argv[1], MPI.COMM_WORLD, Path(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        np.savez(Path(sys.argv[2], "shared.npz"), **found)
