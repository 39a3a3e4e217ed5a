"""The step's cost and gradient by dolfinx-adjoint, which is what a user would pick: taped.py SNAPSHOT

The control enters through its Stokes lifting, so that one nonlinear problem serves all time steps.
"""

import h5py  # noqa: F401  (before DOLFINx, whose own HDF5 it would otherwise bind to)

# isort: split
import sys

import dolfinx_adjoint as taped
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from measuring import timed

import spod_fenicsx as spod
from spod_fenicsx.arrays import Array
from spod_fenicsx.case import Case

_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_NEWTON = {"snes_rtol": 1e-8, "snes_atol": 1e-10, "snes_linesearch_type": "none", "snes_error_if_not_converged": True}


def _functional(
    full: spod.FullModel, mu: Array, controls: list[taped.Function]
) -> tuple[pyadjoint.ReducedFunctional, object]:
    """Also the nonlinear problem, which has to outlive the tape."""
    space, layout, forms, dt = full.assembler.space, full.layout, full.equation, full.grid.dt

    def field(state: Array) -> taped.Function:
        function = taped.Function(space)
        function.x.array[:] = layout.padded(state)[layout.index]
        return function

    def velocity(base: taped.Function, control: taped.Function) -> ufl.core.expr.Expr:
        return ufl.split(base)[0] + sum(control[i] * ufl.split(lifting)[0] for i, lifting in enumerate(liftings))

    start, liftings = full.initial_state(mu), [field(column) for column in full.stokes[:, -full.bounds.inputs :].T]
    inner, earlier = field(start), field(start)
    u, held = (taped.Function(controls[0].function_space) for _ in range(2))
    y, past, p, (v, q) = velocity(inner, u), velocity(earlier, held), ufl.split(inner)[1], ufl.TestFunctions(space)
    residual = forms.mass((y - past) / dt, v) - forms.dynamics(y, v) - forms.convection(y, y, v)
    residual -= forms.constraint.form(v, p) + forms.constraint.form(y, q)
    walls = fem.dirichletbc(field(start), np.flatnonzero(np.isin(layout.index, full.boundary.dofs)).astype(np.int32))
    problem = taped.NonlinearProblem(
        residual, inner, bcs=[walls], petsc_options=_LU | _NEWTON, adjoint_petsc_options=_LU
    )
    area = fem.assemble_scalar(fem.form(1 * full.domain.dx))
    running = dt * forms.cost(y, y) + dt * full.case.cost.control_weight / area * ufl.inner(u, u) * full.domain.dx
    cost = 0.0
    for control in controls:
        taped.assign(control, u)
        problem.solve()
        cost += taped.assemble_scalar(running)
        taped.assign(inner, earlier)
        taped.assign(u, held)
    return pyadjoint.ReducedFunctional(cost, [pyadjoint.Control(control) for control in controls]), problem


def seconds_per_evaluation(case: Case, mu: Array, controls: Array) -> float:
    """Of one replay of the tape and its adjoint. Both must agree with ours, so L-BFGS-B would take the same path."""
    with spod.FullModel(case) as full:
        space = taped.Constant(full.domain.mesh, controls[0]).function_space
        constants = [taped.Function(space) for _ in controls]
        for constant, u in zip(constants, controls, strict=True):
            constant.x.array[:] = u
        functional, _problem = _functional(full, mu, constants)
        functional.derivative()  # compiles
        seconds, (cost, gradient) = timed(lambda: (functional(constants), functional.derivative()))
        run = spod.replay(full.at(mu), full.initial_state(mu), controls)
        ours = spod.cost_gradient(full.at(mu), run)
    np.testing.assert_allclose(float(cost), run.cost, rtol=1e-7)
    np.testing.assert_allclose([part.x.array for part in gradient], ours, atol=1e-5 * np.abs(ours).max())
    return seconds


if __name__ == "__main__":
    # Halfway from no control to the optimum, as a typical iterate is.
    optimum = np.load(sys.argv[1])
    print(seconds_per_evaluation(spod.load_case("step"), optimum["mu"], optimum["controls"] / 2))
