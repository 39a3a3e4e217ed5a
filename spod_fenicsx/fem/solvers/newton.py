"""Nonlinear and adjoint solves: chord steps on kept factors, and Newton's step when those are too slow."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.schema import Solver as Settings
from spod_fenicsx.errors import NumericalError, SpodError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.boundary import BoundaryData
from spod_fenicsx.fem.residual import CachedResidual, Residual
from spod_fenicsx.fem.solvers.acceleration import Measure, iterate
from spod_fenicsx.fem.solvers.chords import Chords
from spod_fenicsx.fem.solvers.factors import Factors, KeptFactors
from spod_fenicsx.fem.solvers.krylov import Krylov
from spod_fenicsx.fem.solvers.multifrontal import Multifrontal
from spod_fenicsx.fem.solvers.neutral import neutral_shift
from spod_fenicsx.fem.solvers.petsc import PetscFactoriser
from spod_fenicsx.fem.solvers.scaling import Scaling
from spod_fenicsx.lanes import LANES

# Error reduction a chord step must reach. While memory lasts, new factors are an investment in later sweeps.
_EAGER_RATE, _PATIENT_RATE, _FRESH_RATE = 0.25, 0.45, 0.9
# In three dimensions an LU factorisation costs a hundred chord steps, so old factors serve much longer.
_SOLID_RATE = 0.7
# Unknowns, by dimension. Beyond these MUMPS takes over, or for an isothermal flow in three dimensions GMRES.
_LARGEST_MULTIFRONTAL = {1: 300_000, 2: 300_000, 3: 70_000}
# Up to here LU factors stand in where GMRES stalls, and serve the many accurate solves of `inverse`.
_LARGEST_FALLBACK = 100_000
# Runs of the chord iteration for one accurate solve with inexact factors.
_RESTARTS = 20


class Newton:
    """The default `Solver`, on LU factors or, for large flows in three dimensions, on preconditioned GMRES."""

    def __init__(self, assembler: Assembler, residual: Residual, boundary: BoundaryData, settings: Settings) -> None:
        self.assembler, self.residual, self._boundary = assembler, residual, boundary
        self.fixed, self.ties = fixed, ties = boundary.dofs, boundary.ties
        self.layout = layout = assembler.layout
        self.factors = KeptFactors(layout, settings.memory, assembler.scales.sizes)
        self.scaling = scaling = Scaling(assembler, residual)
        self._projection: sparse.csr_array | None = None
        given = {name.lstrip("-"): value for name, value in settings.petsc.items()}
        dimension, asked = assembler.domain.dimension, given.get("pc_type") == "block"
        large = layout.of.size > _LARGEST_MULTIFRONTAL[dimension]
        solid_flow = layout.width == dimension == 3 and assembler.equation.constraint is not None
        self._petsc = PetscFactoriser(assembler, fixed, ties, {} if asked else given, scaling)
        self._multifrontal, self.krylov = None, None
        self._may_factorise = not asked and layout.of.size <= _LARGEST_FALLBACK
        self._exact = given.get("pc_type", "lu") in ("lu", "cholesky")
        self._inverse: Factors | None = None
        if asked:
            del given["pc_type"]
        if asked or (not given and large and solid_flow):
            self.krylov = Krylov(self._petsc, given)
        elif not given and not large and assembler.comm.size == 1 and len(fixed) < layout.size:
            self._multifrontal = Multifrontal(residual, layout.size, layout.state_size, fixed, ties, scaling)
        try:
            if self.krylov and given:
                self.krylov.check(given)
        except SpodError:
            self.close()
            raise

    def solve(
        self,
        x: Array,
        rate: float,
        source: Array,
        accuracy: float,
        *,
        past: Array | None = None,
        newton_steps: int = 12,
    ) -> Array:
        if rate == 0 and self._neutral_shift:
            with suppress(NumericalError):  # away from rest, the equation may conserve nothing
                return self._solve(x, rate, source, accuracy, past, newton_steps, self._neutral_shift)
        return self._solve(x, rate, source, accuracy, past, newton_steps, 0.0)

    def _solve(
        self, x: Array, rate: float, source: Array, accuracy: float, past: Array | None, newton_steps: int, shift: float
    ) -> Array:
        def defect(point: Array) -> Array:
            return self._free(source - self.residual(point, rate))

        x, measure = self.layout.agreed(x), self.scaling.measure(rate, about_levels=True)
        if self.ties:
            x = self.ties.spread(x.copy())
        if (kept := self.factors.nearest(x, rate)) is not None:
            x, solved = self._chord(kept, defect, x, measure, accuracy, self._required_rate, past=past)
            if solved:
                return x
        fresh, careful = None, rate == 0 or self._multifrontal is None
        with np.errstate(all="ignore"):
            for _ in range(newton_steps):
                if not np.isfinite(self.layout.norm(defect(x))):
                    break
                fresh = self._factorise(x, rate, careful=careful, replacing=fresh, shift=shift)
                moved = fresh.damped_step(defect, x)
                x, required = (x, _FRESH_RATE) if moved is None else (moved, _PATIENT_RATE)
                x, solved = self._chord(fresh, defect, x, measure, accuracy, required, past=past)
                if solved:
                    return x
                if moved is None and careful and not self._falls_back:
                    break
                careful = careful or moved is None
        if fresh is not None:
            self.factors.remove(fresh)
        raise self._failure(
            "Newton's method did not converge in a time step. Raise time.steps, refine the mesh or bound the control."
        )

    def solve_transposed(self, x: Array, rate: float, right: Array, guess: Array, accuracy: float) -> Array:
        def defect(multiplier: Array) -> Array:
            return self._free(right - self.residual.transposed_action(x, rate, multiplier))

        if not self.layout.sum(right.any()):
            return np.zeros_like(right)
        # Each rank makes its own guess, and no correction would close a gap between periodic sides.
        guess, measure = self.ties.spread(self.layout.agreed(guess).copy()), self.scaling.measure(rate)
        if (kept := self.factors.nearest(x, rate)) is not None:
            guess, solved = self._chord(kept, defect, guess, measure, accuracy, self._required_rate, transposed=True)
            if solved:
                return guess
        fresh = None
        for careful in (False, True):
            fresh = self._factorise(x, rate, careful=careful, replacing=fresh)
            guess, solved = self._chord(fresh, defect, guess, measure, accuracy, _FRESH_RATE, transposed=True)
            if solved:
                return guess
        raise self._failure(
            "The adjoint of a time step is singular or overflows. Raise time.steps or shorten time.end."
        )

    def inverse(self, x: Array, rate: float, *, transposed: bool = False) -> Callable[[Array], Array]:
        self._drop_inverse()
        if not self._exact or (self.krylov and not self._may_factorise):
            return self._iterated_inverse(x, rate, transposed)
        self._inverse = factors = self._accurate_fronts(x, rate) or self._petsc.factorise(x, rate)
        return lambda right: factors.solve(self._free(right.copy()), transposed)

    @property
    def has_chords(self) -> bool:
        """Each of the runs may keep two sets of factors for itself, and solver.memory must hold them all."""
        if self._multifrontal is None or not isinstance(self.residual, CachedResidual):
            return False
        return 2 * LANES * self._multifrontal.nbytes <= self.factors.budget

    def chords(self, x: Array, rate: float) -> Chords:
        """With the factors at x, for the time steps of several runs at once."""
        assert self._multifrontal is not None and isinstance(self.residual, CachedResidual)
        return Chords(self.residual, self._multifrontal.factorise(x, rate), rate)

    def _accurate_fronts(self, x: Array, rate: float) -> Factors | None:
        """Multifrontal factors, if pivoting within the fronts is enough for this matrix."""
        if self._multifrontal is None:
            return None
        factors, sizes = self._multifrontal.factorise(x, rate, np.float64), self.scaling.diagonals(rate)[1]
        probe = self.ties.spread(self._free(sizes * np.cos(np.arange(self.layout.size))))
        image = self._free(self.residual.transposed_action(x, rate, probe))
        errors = (factors.solve(image, True) - probe) / sizes
        return factors if np.abs(errors[: self.layout.state_size]).max() < 1e-9 else None

    def _drop_inverse(self) -> None:
        if self._inverse is not None:
            self._inverse.close()
        self._inverse = None

    def extend(self, x: Array, values: Array, sources: Array | None = None) -> Array:
        return self._solve_linear(None, x, 0.0, self._jacobian(x, 0.0), values, sources)

    def project(self, weighted: Array, dt: float) -> Array:
        """One linearised step, a millionth of dt long: too short to change what the constraint allows."""
        rest, rate = np.zeros(self.layout.size), 1e6 / dt
        factors = self.factors.nearest(rest, rate)
        if factors is None or self._projection is None:
            factors, self._projection = None, self._jacobian(rest, rate)
        source, zeros = self.layout.padded(rate * weighted)[:, None], np.zeros((len(self.fixed), 1))
        return self._solve_linear(factors, rest, rate, self._projection, zeros, source)[: len(weighted), 0]

    def clear(self) -> None:
        self.factors.clear()
        self._drop_inverse()

    def close(self) -> None:
        self.clear()
        if self.krylov:
            self.krylov.close()
        self._petsc.close()

    @cached_property
    def _neutral_shift(self) -> float:
        return neutral_shift(self.assembler, self.residual, self._boundary)

    def _factorise(
        self, x: Array, rate: float, *, careful: bool, replacing: Factors | None = None, shift: float = 0.0
    ) -> Factors:
        """The mass matrix dominates a time step, which therefore needs no pivoting across fronts unless `careful`."""
        if replacing is not None:
            self.factors.remove(replacing)
        if self.krylov:
            falls_back, self.krylov.stalled = self._falls_back, False
            if not falls_back:
                return self._kept(self.krylov.factorise(x, rate, shift), x, rate)
        factoriser = self._petsc if careful or self._multifrontal is None else self._multifrontal
        return self._kept(factoriser.factorise(x, rate + shift), x, rate)

    def _kept(self, factors: Factors, x: Array, rate: float) -> Factors:
        self.factors.add(factors, x, rate)
        return factors

    @property
    def _falls_back(self) -> bool:
        return bool(self.krylov and self.krylov.stalled and self._may_factorise)

    def _failure(self, message: str) -> NumericalError:
        if self.krylov and self.krylov.stalled:
            message += ' GMRES stalled; solver.petsc = { pc_type = "lu" } uses LU factors instead.'
        return NumericalError(message)

    def _iterated_inverse(self, x: Array, rate: float, transposed: bool) -> Callable[[Array], Array]:
        self._inverse = factors = (self.krylov or self._petsc).factorise(x, rate)
        matrix = self._jacobian(x, rate)
        operator, measure = matrix.T if transposed else matrix, self.scaling.measure(rate)

        def solve(load: Array) -> Array:
            # Folded first, since the loads of tied dofs may cancel and would leave their rounding in each defect.
            right = self._free(load.copy())

            def defect(y: Array) -> Array:
                return self._free(right - operator @ y)

            y = 0 * right
            for _ in range(_RESTARTS):
                y, solved = self._chord(factors, defect, y, measure, 1e-11, 1.0, transposed=transposed)
                if solved:
                    return y
                if self.krylov and self.krylov.stalled:
                    break
            raise self._failure("The iterative solver did not solve the linearised equation. Change solver.petsc.")

        return solve

    def _jacobian(self, x: Array, rate: float) -> sparse.csr_array:
        self.assembler.place(x, rate)
        return self.assembler.matrix(self.assembler.jacobian_form)

    def _solve_linear(
        self,
        known: Factors | None,
        x: Array,
        rate: float,
        matrix: sparse.csr_array,
        values: Array,
        sources: Array | None,
    ) -> Array:
        """With `matrix`, the Jacobian at x, of which factors may be known."""
        shift = 0.0 if rate else self._neutral_shift
        factors, measure = known or self._factorise(x, rate, careful=True, shift=shift), self.scaling.measure(rate)

        def solved_column(start: Array, source: Array) -> Array:
            nonlocal factors
            column, solved = self._chord(
                factors, lambda y: self._free(source - matrix @ y), start, measure, 1e-10, _FRESH_RATE
            )
            if not solved and self._falls_back:
                factors = self._factorise(x, rate, careful=True, replacing=factors, shift=shift)
                return solved_column(start, source)
            if not solved:
                raise self._failure(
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
        if self.assembler.domain.dimension == 3 and not self.krylov:
            return _SOLID_RATE
        return _EAGER_RATE if self.factors.has_room else _PATIENT_RATE

    def _chord(
        self,
        factors: Factors,
        defect: Callable[[Array], Array],
        x: Array,
        measure: Measure,
        accuracy: float,
        required_rate: float,
        *,
        transposed: bool = False,
        past: Array | None = None,
    ) -> tuple[Array, bool]:
        def correction(point: Array) -> Array:
            self.factors.solves += 1
            return factors.solve(defect(point), transposed)

        with np.errstate(all="ignore"):
            return iterate(correction, x, measure, accuracy, required_rate, past)

    def _free(self, vector: Array) -> Array:
        vector[self.fixed] = 0
        return self.ties.fold(vector)
