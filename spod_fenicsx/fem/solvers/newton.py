"""Nonlinear and adjoint solves: chord steps on kept factors, and Newton's step when those are too slow."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.schema import Solver as Settings
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.boundary import BoundaryData
from spod_fenicsx.fem.residual import Residual
from spod_fenicsx.fem.solvers.acceleration import iterate
from spod_fenicsx.fem.solvers.factors import Factors, KeptFactors
from spod_fenicsx.fem.solvers.multifrontal import Multifrontal
from spod_fenicsx.fem.solvers.petsc import PetscFactoriser

# Error reduction a chord step must reach. While memory lasts, new factors are an investment in later sweeps.
_EAGER_RATE, _PATIENT_RATE, _FRESH_RATE = 0.25, 0.45, 0.9
_LARGEST_MULTIFRONTAL = 300_000


class Newton:
    """The default `Solver`, on LU factors."""

    def __init__(self, assembler: Assembler, residual: Residual, boundary: BoundaryData, settings: Settings) -> None:
        self.assembler, self.residual = assembler, residual
        self.fixed, self.ties = fixed, ties = boundary.dofs, boundary.ties
        self.layout = layout = assembler.layout
        self.factors = KeptFactors(layout.state_size, settings.memory)
        self._petsc = PetscFactoriser(assembler, fixed, ties, settings.petsc)
        self._multifrontal = None
        if not settings.petsc and assembler.comm.size == 1 and len(fixed) < layout.size <= _LARGEST_MULTIFRONTAL:
            self._multifrontal = Multifrontal(residual, layout.size, layout.state_size, fixed, ties)
        self._projection: sparse.csr_array | None = None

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
        def defect(point: Array) -> Array:
            return self._free(source - self.residual(point, rate))

        if self.ties:
            x = self.ties.spread(x.copy())
        if (kept := self.factors.nearest(x, rate)) is not None:
            x, solved = self._chord(kept, defect, x, accuracy, self._required_rate, past=past)
            if solved:
                return x
        fresh, careful = None, rate == 0 or self._multifrontal is None
        with np.errstate(all="ignore"):
            for _ in range(newton_steps):
                if not np.isfinite(np.linalg.norm(defect(x))):
                    break
                fresh = self._factorise(x, rate, careful=careful, replacing=fresh)
                moved = fresh.damped_step(defect, x)
                x, required = (x, _FRESH_RATE) if moved is None else (moved, _PATIENT_RATE)
                x, solved = self._chord(fresh, defect, x, accuracy, required, past=past)
                if solved:
                    return x
                if moved is None and careful:
                    break
                careful = careful or moved is None
        if fresh is not None:
            self.factors.remove(fresh)
        raise NumericalError(
            "Newton's method did not converge in a time step. Raise time.steps, refine the mesh or bound the control."
        )

    def solve_transposed(self, x: Array, rate: float, right: Array, guess: Array, accuracy: float) -> Array:
        def defect(multiplier: Array) -> Array:
            return self._free(right - self.residual.transposed_action(x, rate, multiplier))

        if not right.any():
            return np.zeros_like(right)
        if (kept := self.factors.nearest(x, rate)) is not None:
            guess, solved = self._chord(kept, defect, guess, accuracy, self._required_rate, transposed=True)
            if solved:
                return guess
        fresh = None
        for careful in (False, True):
            fresh = self._factorise(x, rate, careful=careful, replacing=fresh)
            guess, solved = self._chord(fresh, defect, guess, accuracy, _FRESH_RATE, transposed=True)
            if solved:
                return guess
        raise NumericalError(
            "The adjoint of a time step is singular or overflows. Raise time.steps or shorten time.end."
        )

    def inverse(self, x: Array, rate: float, *, transposed: bool = False) -> Callable[[Array], Array]:
        factors: Factors | None = None
        if self._multifrontal is not None:
            factors = self._multifrontal.factorise(x, rate, np.float64)
            probe = self.ties.spread(self._free(np.cos(np.arange(self.layout.size))))
            image = self._free(self.residual.transposed_action(x, rate, probe))
            if not np.abs(factors.solve(image, True) - probe)[: self.layout.state_size].max() < 1e-9:
                factors = None
        chosen = factors or self._factorise(x, rate, careful=True)
        return lambda right: chosen.solve(self._free(right.copy()), transposed)

    def extend(self, x: Array, values: Array, sources: Array | None = None) -> Array:
        return self._solve_linear(self._factorise(x, 0.0, careful=True), self._jacobian(x, 0.0), values, sources)

    def project(self, weighted: Array, dt: float) -> Array:
        """One linearised step, a millionth of dt long: too short to change what the constraint allows."""
        rest, rate = np.zeros(self.layout.size), 1e6 / dt
        factors = self.factors.nearest(rest, rate)
        if factors is None or self._projection is None:
            factors, self._projection = self._factorise(rest, rate, careful=True), self._jacobian(rest, rate)
        source = self.layout.padded(rate * weighted)[:, None]
        return self._solve_linear(factors, self._projection, np.zeros((len(self.fixed), 1)), source)[: len(weighted), 0]

    def clear(self) -> None:
        self.factors.clear()

    def close(self) -> None:
        self.clear()
        self._petsc.close()

    def _factorise(self, x: Array, rate: float, *, careful: bool, replacing: Factors | None = None) -> Factors:
        """The mass matrix dominates a time step, which therefore needs no pivoting across fronts unless `careful`."""
        if replacing is not None:
            self.factors.remove(replacing)
        factors = (self._petsc if careful or self._multifrontal is None else self._multifrontal).factorise(x, rate)
        self.factors.add(factors, x, rate)
        return factors

    def _jacobian(self, x: Array, rate: float) -> sparse.csr_array:
        self.assembler.place(x, rate)
        return self.assembler.matrix(self.assembler.jacobian_form)

    def _solve_linear(self, factors: Factors, matrix: sparse.csr_array, values: Array, sources: Array | None) -> Array:
        def solved_column(start: Array, source: Array) -> Array:
            column, solved = self._chord(factors, lambda y: self._free(source - matrix @ y), start, 1e-10, _FRESH_RATE)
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
        factors: Factors,
        defect: Callable[[Array], Array],
        x: Array,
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
            return iterate(correction, x, self.layout.state_size, accuracy, required_rate, past)

    def _free(self, vector: Array) -> Array:
        vector[self.fixed] = 0
        return self.ties.fold(vector)
