"""The rightmost eigenvalues of a linearised equation: lambda E x = A x, on the states that the constraint allows."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.equations.boundary import BoundaryData
from spod_fenicsx.fem.layout import Layout
from spod_fenicsx.fem.solvers.pencil import Pencil, Solve, freedom
from spod_fenicsx.fem.solvers.search import MOST_EIGENVALUES, Search

_LARGEST_DENSE = 300
# The relative residual above which an eigenvalue is refused, and the share of the fastest rate that is rounding.
_RESIDUAL, _ROUNDING = 1e-5, 1e-13


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues, rightmost first, and their modes (dofs, count). A part that is within its error of zero is zero.

    `residuals` are |A v - lambda E v| / |v|, over |lambda| or, near zero, over the size of the eigenvalues there.
    No other eigenvalue lies right of `line` and within `reach` of that point. `reach` is infinite unless the search
    had to stop among undamped modes.
    """

    values: Array
    modes: Array
    residuals: Array
    line: float
    reach: float

    @property
    def growing(self) -> Array:
        """Which of the values grow."""
        return self.values.real > 0


def is_small(boundary: BoundaryData, layout: Layout, count: int) -> bool:
    """Whether `rightmost` works with dense matrices, for which it needs whole vectors."""
    return freedom(boundary, layout) <= max(_LARGEST_DENSE, 8 * count)


def rightmost(pencil: Pencil, count: int, growing: bool) -> Spectrum:
    """The `count` rightmost eigenvalues and, if `growing`, all others that grow, up to MOST_EIGENVALUES. Collective."""
    if not pencil.layout.partitioned and is_small(pencil.boundary, pencil.layout, count):
        basis, reach = pencil.admissible_basis(), np.inf
    else:
        search = Search(pencil, count, growing)
        search.run()
        basis, reach = search.known, search.reach
        if not reach:
            raise NumericalError(
                f"The {count} rightmost eigenvalues could not be told from their neighbours. Ask for fewer, "
                "or check that the equation damps the finest scales of its mesh."
            )
    if not len(basis):
        return Spectrum(np.zeros(0, dtype=complex), basis.T.astype(complex), np.zeros(0), -np.inf, reach)
    values, left, right = linalg.eig(pencil.projected(basis), left=True)
    slow = np.sort(np.abs(values))[: count + 3].max()
    if slow < 1e-7 * pencil.fastest_rate:  # neutral modes alone have no size of their own
        slow = 1e-5 * pencil.fastest_rate
    order = np.lexsort((-values.imag, -values.real))
    order = order[: max(count, min(np.sum(values.real > 0), MOST_EIGENVALUES) if growing else 0)]
    overlaps = np.abs(np.sum(left.conj() * right, axis=0))[order]
    values, scales = values[order], np.maximum(np.abs(values[order]), slow)
    modes, residuals = _verified(pencil, values, basis.T @ right[:, order], scales)

    # A defective eigenvalue is far less accurate than its residual.
    errors = np.maximum(10 * residuals, _ROUNDING * pencil.fastest_rate) / np.maximum(overlaps, 1e-16)
    errors = np.minimum(errors, _RESIDUAL * scales)
    values = values.real * (np.abs(values.real) > errors) + 1j * values.imag * (np.abs(values.imag) > errors) + 0.0
    kept = np.lexsort((-values.imag, -values.real))[: max(count, np.sum(values.real > 0))]
    line = values[kept[-1]].real
    if growing and len(kept) < MOST_EIGENVALUES:
        line = min(line, 0.0)
    return Spectrum(values[kept], modes[:, kept], (residuals / scales)[kept], float(line), float(reach))


def _verified(pencil: Pencil, values: Array, vectors: Array, scales: Array) -> tuple[Array, Array]:
    """Modes of unit norm, as nearly real as can be, and their residuals by the assembled matrices.

    One very short implicit step leaves a mode as it is, and gives its multiplier.
    """
    solve: Solve = pencil.inverse(10 * pencil.fastest_rate)
    modes, residuals = np.empty(vectors.shape, dtype=complex), np.empty(len(values))
    for index, (value, vector) in enumerate(zip(values, vectors.T, strict=True)):
        load = pencil.layout.padded(pencil.mass @ vector)
        x = solve(load.real) + 1j * (solve(load.imag) if value.imag else 0.0)
        residuals[index], mode = pencil.residual(value, x), x[: len(vector)]
        if not residuals[index] <= _RESIDUAL * scales[index]:
            raise NumericalError(
                f"The eigenvalue {value:.6g} leaves a relative residual of {residuals[index] / scales[index]:.1e}, so "
                "it cannot be trusted. Ask for fewer eigenvalues, or remove solver.petsc."
            )
        square = mode * (pencil.mass @ mode)
        real, imaginary = pencil.layout.sum([square.real.sum(), square.imag.sum()])
        modes[:, index] = mode * np.exp(-0.5j * np.arctan2(imaginary, real))
    return modes / pencil.norms(modes), residuals
