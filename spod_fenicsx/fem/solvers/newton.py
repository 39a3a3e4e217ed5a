"""Nonlinear and adjoint solves: chord steps on kept factors, and PETSc's Newton step when those are too slow."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.solvers.acceleration import iterate
from spod_fenicsx.fem.solvers.factors import Factor, Factors

# Error reduction a chord step must reach. While memory lasts, a new factor is an investment in later sweeps.
_EAGER_RATE, _PATIENT_RATE, _FRESH_RATE = 0.12, 0.35, 0.9


class Newton:
    """Solves R(x) = source on the free dofs; the fixed dofs keep the values of the first guess."""

    def __init__(self, assembler: Assembler, fixed: Array, options: Mapping[str, str], memory: float) -> None:
        self.assembler, self.layout, self.fixed = assembler, assembler.layout, fixed
        self.factors = factors = Factors(assembler, fixed, options, memory)
        self._iterate, self._defect = factors.matrix.createVecs()
        self._owned = self.layout.index[: self.layout.owned]
        self._purpose, self._source = factors.purpose(1.0), np.zeros(self.layout.size)
        self._snes = PETSc.SNES().create(assembler.comm)
        self._snes.setOptionsPrefix(factors.prefix)
        self._snes.setFunction(self._snes_function, self._defect)
        self._snes.setJacobian(self._snes_jacobian, factors.matrix)
        try:
            self._snes.setFromOptions()
            if options:
                factors.solve(factors.refresh(self._source, self._purpose), self._source + 1)
                factors.clear()
        except PETSc.Error as error:
            reason = next((line for line in reversed(str(error).splitlines()) if line.strip()), "")
            raise InputError(f"PETSc refuses solver.petsc = {dict(options)}: {reason}. Correct it.") from None
        # One damped step at a time, so that its factors can be tried for chord steps.
        self._snes.setTolerances(rtol=0, atol=0, stol=0, max_it=1)

    def solve(self, x: Array, rate: float, source: Array, accuracy: float, *, newton_steps: int = 12) -> Array:
        self._purpose, self._source = self.factors.purpose(rate), source
        if (kept := self.factors.nearest(x, self._purpose)) is not None:
            x, solved = self._chord(kept, self._free_defect, x, accuracy, self._required_rate)
            if solved:
                return x
        fresh = None
        for _ in range(newton_steps):
            # PETSc gives up on a defect whose norm overflows, and would leave the new solver without factors.
            with np.errstate(all="ignore"):
                if not np.isfinite(np.linalg.norm(self._free_defect(x))):
                    break
            fresh = self.factors.claim(x, self._purpose, fresh)
            x, moved = self._newton_step(fresh, x)
            x, solved = self._chord(fresh, self._free_defect, x, accuracy, _PATIENT_RATE if moved else _FRESH_RATE)
            if solved:
                return x
            if not moved:
                if self._purpose.pivoted:
                    break
                self._purpose, fresh = self.factors.purpose(rate, careful=True), None
        raise NumericalError(
            "Newton's method did not converge in a time step. Raise time.steps, refine the mesh or bound the control."
        )

    def solve_transposed(self, x: Array, rate: float, right: Array, guess: Array, accuracy: float) -> Array:
        """Solve (dR/dx)' multiplier = right on the free dofs, with zero on the fixed ones."""

        def defect(multiplier: Array) -> Array:
            return self._free(right - self.assembler.transposed_jacobian_times(multiplier))

        self.assembler.place(x, rate)
        if not right.any():
            return np.zeros_like(right)
        if (kept := self.factors.nearest(x, self.factors.purpose(rate, transposed=True))) is not None:
            guess, solved = self._chord(kept, defect, guess, accuracy, self._required_rate, transposed=True)
            if solved:
                return guess
        for careful in (False, True):
            fresh = self.factors.refresh(x, self.factors.purpose(rate, transposed=True, careful=careful))
            guess, solved = self._chord(fresh, defect, guess, accuracy, _FRESH_RATE, transposed=True)
            if solved:
                return guess
        raise NumericalError(
            "The adjoint of a time step is singular or overflows. Raise time.steps or shorten time.end."
        )

    def extend(self, x: Array, values: Array, sources: Array | None = None) -> Array:
        """Steady solutions of the equation linearised at x, one for each column of `values` on the fixed dofs.

        One factorisation serves all columns; the result is (size, columns).
        """
        return self._solve_linear(self.factors.refresh(x, self.factors.purpose(0.0)), x, values, sources)

    def project(self, weighted: Array, dt: float) -> Array:
        """The state nearest to a field, given as mass @ field, that meets the constraint and is zero where fixed.

        It is one linearised step, a millionth of dt long: too short to change what the constraint allows.
        """
        rest, purpose = np.zeros(self.layout.size), self.factors.purpose(1e6 / dt, careful=True)
        factor = self.factors.nearest(rest, purpose) or self.factors.refresh(rest, purpose)
        source = self.layout.padded(purpose.rate * weighted)[:, None]
        return self._solve_linear(factor, rest, np.zeros((len(self.fixed), 1)), source)[: len(weighted), 0]

    def inverse(self, x: Array, rate: float, *, transposed: bool = False) -> Callable[[Array], Array]:
        """Solves with dR/dx at x, or its transpose, with zero on the fixed dofs. Valid until the next other solve."""
        factor = self.factors.refresh(x, self.factors.purpose(rate, transposed=transposed))
        return lambda right: self.factors.solve(factor, self._free(right.copy()), transposed=transposed)

    def _solve_linear(self, factor: Factor, x: Array, values: Array, sources: Array | None) -> Array:
        self.assembler.place(x, factor.purpose.rate)
        jacobian = self.assembler.matrix(self.assembler.jacobian_form)

        def solved_column(start: Array, source: Array) -> Array:
            column, solved = self._chord(factor, lambda y: self._free(source - jacobian @ y), start, 1e-10, _FRESH_RATE)
            if not solved:
                raise NumericalError(
                    "The linear problem that lifts the boundary data is singular. Check the boundary conditions, "
                    "and that every separate part of the mesh has an outflow."
                )
            return column

        starts = np.zeros((self.layout.size, values.shape[1]))
        starts[self.fixed] = values
        pairs = zip(starts.T, (0 * starts if sources is None else sources).T, strict=True)
        return np.array([solved_column(*pair) for pair in pairs]).reshape(-1, self.layout.size).T

    @property
    def _required_rate(self) -> float:
        return _EAGER_RATE if self.factors.has_room else _PATIENT_RATE

    def _chord(
        self,
        factor: Factor,
        defect: Callable[[Array], Array],
        x: Array,
        accuracy: float,
        required_rate: float,
        *,
        transposed: bool = False,
    ) -> tuple[Array, bool]:
        def correction(point: Array) -> Array:
            return self._free(self.factors.solve(factor, defect(point), transposed=transposed))

        with np.errstate(all="ignore"):
            return iterate(correction, x, self.layout.state_size, accuracy, required_rate)

    def _free(self, vector: Array) -> Array:
        vector[self.fixed] = 0
        return vector

    def _free_defect(self, x: Array) -> Array:
        return self._free(self._source - self.assembler.residual(x, self._purpose.rate))

    def _newton_step(self, factor: Factor, x: Array) -> tuple[Array, bool]:
        self._snes.setKSP(factor.solver)
        self._iterate.array_w[:] = x[self._owned]
        factor.solver.pc.setReusePreconditioner(False)
        self._snes.solve(None, self._iterate)
        factor.solver.pc.setReusePreconditioner(True)
        reason = self._snes.getConvergedReason()
        if reason < 0 and reason != PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT:
            return x, False
        result = self.layout.gather(self._iterate.array_r)
        result[self.fixed] = x[self.fixed]
        return result, True

    def _snes_function(self, snes: Any, x: Any, defect: Any) -> None:
        defect.array_w[:] = -self._free_defect(self.layout.gather(x.array_r))[self._owned]

    def _snes_jacobian(self, snes: Any, x: Any, *matrices: Any) -> None:
        self.factors.assemble(self.layout.gather(x.array_r), self._purpose)

    def close(self) -> None:
        for item in (self._snes, self._iterate, self._defect):
            item.destroy()
        self.factors.close()
