"""Nonlinear and adjoint solves: chord steps on kept factors, and PETSc's Newton step when those are too slow."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.fem.acceleration import PATIENCE, iterate
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.factors import Factors

# Kept factors are replaced while they are this slow, but rounding can keep even fresh ones from being faster.
_FRESH_PATIENCE = 2 * PATIENCE


class Newton:
    """Solves R(x) = source on the free dofs; the fixed dofs keep the values of the first guess."""

    def __init__(self, assembler: Assembler, fixed: Array, options: Mapping[str, str], memory: float) -> None:
        self.assembler, self.layout, self.fixed = assembler, assembler.layout, fixed
        self.factors = Factors(assembler, fixed, options, memory)
        self._iterate, self._defect = self.factors.matrix.createVecs()
        self._snes = PETSc.SNES().create(assembler.comm)
        self._snes.setOptionsPrefix(self.factors.prefix)
        self._owned = self.layout.index[: self.layout.owned]
        self._rate, self._source = 0.0, np.zeros(self.layout.size)
        self._snes.setFunction(self._snes_function, self._defect)
        self._snes.setJacobian(self._snes_jacobian, self.factors.matrix)
        try:
            self._snes.setFromOptions()
            if options:
                solver = self.factors.refresh(self._source, 1.0)
                self.factors.solve(solver, self._source + 1)
                self.factors.clear()
        except PETSc.Error as error:
            reason = next((line for line in reversed(str(error).splitlines()) if line.strip()), "")
            raise InputError(f"PETSc refuses solver.petsc = {dict(options)}: {reason}. Correct it.") from None
        # One damped step at a time, so that its factors can be tried for chord steps.
        self._snes.setTolerances(rtol=0, atol=0, stol=0, max_it=1)

    def solve(self, x: Array, rate: float, source: Array, accuracy: float, newton_steps: int = 25) -> Array:
        self._rate, self._source = rate, source
        solver, fresh = self.factors.nearest(x, rate), None
        for _ in range(newton_steps):
            if solver is not None:
                x, solved = self._chord(solver, self._free_defect, x, accuracy, PATIENCE)
                if solved:
                    return x
            solver = fresh = self.factors.claim(x, rate, fresh)
            x, moved = self._newton_step(solver, x)
            if not moved:
                x, solved = self._chord(solver, self._free_defect, x, accuracy, _FRESH_PATIENCE)
                if solved:
                    return x
                break
        raise NumericalError(
            "Newton's method did not converge in a time step. Raise time.steps, refine the mesh or bound the control."
        )

    def solve_transposed(self, x: Array, rate: float, right: Array, guess: Array, accuracy: float) -> Array:
        """Solve (dR/dx)' multiplier = right on the free dofs, with zero on the fixed ones."""

        def defect(multiplier: Array) -> Array:
            result = right - self.assembler.transposed_jacobian_times(multiplier)
            result[self.fixed] = 0
            return result

        self.assembler.place(x, rate)
        if not right.any():
            return np.zeros_like(right)
        if (solver := self.factors.nearest(x, rate)) is not None:
            guess, solved = self._chord(solver, defect, guess, accuracy, PATIENCE, transposed=True)
            if solved:
                return guess
        solver = self.factors.refresh(x, rate)
        guess, solved = self._chord(solver, defect, guess, accuracy, _FRESH_PATIENCE, transposed=True)
        if not solved:
            raise NumericalError("The adjoint equation of a time step is singular. Raise time.steps.")
        return guess

    def extend(self, x: Array, values: Array, sources: Array | None = None) -> Array:
        """Steady solutions of the equation linearised at x, one for each column of `values` on the fixed dofs.

        One factorisation and a solve a column; the result is (size, columns).
        """
        return self._solve_linear(self.factors.refresh(x, 0.0), x, 0.0, values, sources)

    def _solve_linear(self, solver: Any, x: Array, rate: float, values: Array, sources: Array | None) -> Array:
        self.assembler.place(x, rate)
        jacobian = self.assembler.matrix(self.assembler.jacobian_form)
        result = np.zeros((self.layout.size, values.shape[1]))
        result[self.fixed] = values
        for index, column in enumerate(result.T):
            source = 0.0 if sources is None else sources[:, index]

            def defect(guess: Array, source: Array | float = source) -> Array:
                free = source - jacobian @ guess
                free[self.fixed] = 0
                return free

            column[:], solved = self._chord(solver, defect, column.copy(), 1e-11, _FRESH_PATIENCE)
            if not solved:
                raise NumericalError(
                    "The steady linear problem that lifts the boundary data is singular. Check the boundary "
                    "conditions, and that every part of the mesh is connected to an outflow or enclosed as one."
                )
        return result

    def project(self, weighted: Array, dt: float) -> Array:
        """The state nearest to a field, given as mass @ field, that meets the constraint and is zero where fixed.

        It is one linearised step, a millionth of dt long: too short to change what the constraint allows.
        """
        rest, rate = np.zeros(self.layout.size), 1e6 / dt
        solver = self.factors.nearest(rest, rate) or self.factors.refresh(rest, rate)
        source = self.layout.padded(rate * weighted)[:, None]
        return self._solve_linear(solver, rest, rate, np.zeros((len(self.fixed), 1)), source)[: len(weighted), 0]

    def _chord(
        self,
        solver: Any,
        defect: Callable[[Array], Array],
        x: Array,
        accuracy: float,
        patience: int,
        *,
        transposed: bool = False,
    ) -> tuple[Array, bool]:
        def correction(point: Array) -> Array:
            change = self.factors.solve(solver, defect(point), transposed=transposed)
            change[self.fixed] = 0
            return change

        return iterate(correction, x, self.layout.state_size, accuracy, patience)

    def _free_defect(self, x: Array) -> Array:
        defect = self._source - self.assembler.residual(x, self._rate)
        defect[self.fixed] = 0
        return defect

    def _newton_step(self, solver: Any, x: Array) -> tuple[Array, bool]:
        self._snes.setKSP(solver)
        self._iterate.array_w[:] = x[self._owned]
        try:
            self._snes.solve(None, self._iterate)
        except PETSc.Error:
            return x, False
        finally:
            solver.pc.setReusePreconditioner(True)
        reason = self._snes.getConvergedReason()
        if reason < 0 and reason != PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT:
            return x, False
        result = self.layout.gather(self._iterate.array_r)
        result[self.fixed] = x[self.fixed]
        return result, True

    def _snes_function(self, snes: Any, x: Any, defect: Any) -> None:
        defect.array_w[:] = -self._free_defect(self.layout.gather(x.array_r))[self._owned]

    def _snes_jacobian(self, snes: Any, x: Any, *matrices: Any) -> None:
        self.factors.assemble(self.layout.gather(x.array_r), self._rate)

    def close(self) -> None:
        for item in (self._snes, self._iterate, self._defect):
            item.destroy()
        self.factors.close()
