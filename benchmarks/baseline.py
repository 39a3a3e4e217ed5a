"""Optimal control as a competent DOLFINx user writes it, on the same compiled forms as ours.

Newton assembles and refactorises with MUMPS in every iteration, the discrete adjoint once a step, and SciPy's
L-BFGS-B starts from given controls.
"""

import time

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.optimize import minimize

import spod_fenicsx as spod
from spod_fenicsx.arrays import Array

WITHIN = 1e-6


class PlainNewton:
    """Stands in for a FullModel's solver. One MUMPS object keeps its analysis, with the AMD ordering."""

    def __init__(self, full: spod.FullModel) -> None:
        self.assembler, self.fixed, self.order = full.assembler, full.boundary.dofs, full.layout.index
        self.rows = np.flatnonzero(np.isin(self.order, self.fixed)).astype(np.int32)
        self.matrix = petsc.create_matrix(self.assembler.jacobian_form)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.right, self.solution = self.matrix.createVecs()
        self.solver = PETSc.KSP().create(full.comm)
        self.solver.setType("preonly")
        self.solver.setOperators(self.matrix)
        self.solver.pc.setType("lu")
        self.solver.pc.setFactorSolverType("mumps")
        self.solver.pc.setFactorSetUpSolverType()
        self.solver.pc.getFactorMatrix().setMumpsIcntl(7, 0)

    def _linear(self, x: Array, rate: float, right: Array, transposed: bool) -> Array:
        self.assembler.place(x, rate)
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.assembler.jacobian_form)
        self.matrix.assemble()
        self.matrix.zeroRowsColumnsLocal(self.rows)
        self.right.array_w[:] = right[self.order]
        self.right.array_w[self.rows] = 0
        (self.solver.solveTranspose if transposed else self.solver.solve)(self.right, self.solution)
        return self.assembler.layout.gather(self.solution.array_r)

    def solve(self, x: Array, rate: float, source: Array, accuracy: float, past: Array | None = None) -> Array:
        for _ in range(20):
            defect = source - self.assembler.residual(x, rate)
            defect[self.fixed] = 0
            if np.linalg.norm(defect) <= 1e-8 * np.linalg.norm(source):
                return x
            x = x + self._linear(x, rate, defect, transposed=False)
        raise spod.NumericalError("Newton's method did not converge.")

    def solve_transposed(self, x: Array, rate: float, right: Array, guess: Array, accuracy: float) -> Array:
        return self._linear(x, rate, right, transposed=True)


def seconds_to_optimum(case: str, mu: Array, known_cost: float, start: Array) -> dict[str, float]:
    """The time until the cost is within 1e-6 of `known_cost`, or of the local minimum in which L-BFGS-B ends."""
    with spod.FullModel(spod.load_case(case)) as full:
        system, y0 = full.at(mu), full.initial_state(mu)
        spod.cost_gradient(system, spod.simulate(system, y0, steps=1))  # compiles the forms
        ours, full.newton = full.newton, PlainNewton(full)
        shape, history, started = (full.grid.steps, full.bounds.inputs), [], time.perf_counter()

        def objective(controls: Array) -> tuple[float, Array]:
            try:
                run = spod.replay(system, y0, controls.reshape(shape))
            except spod.NumericalError:
                return 10 * history[0][0], np.zeros_like(controls)
            history.append((run.cost, time.perf_counter() - started))
            if run.cost <= known_cost * (1 + WITHIN):
                raise StopIteration
            return run.cost, spod.cost_gradient(system, run).ravel()

        try:
            options = {"ftol": 0.03 * WITHIN * min(known_cost, 1), "gtol": 0, "maxcor": 30}
            minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", options=options)
        except StopIteration:
            pass
        full.newton = ours
    lowest = max(known_cost, min(cost for cost, _ in history))
    count = next(index for index, (cost, _) in enumerate(history) if cost <= lowest * (1 + WITHIN))
    return {"seconds": history[count][1], "evaluations": count + 1, "cost_ratio": history[count][0] / known_cost}
