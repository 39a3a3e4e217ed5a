"""Arnoldi's method, with a test that no eigenvalue outside a circle has been missed.

The j-th basis vector is p_j(F) v, for a polynomial p_j. If w is a left eigenvector of unit norm with the eigenvalue z,
Bessel's inequality gives |w . v|^2 sum_j |p_j(z)|^2 <= |v|^2. A random v has a known share of every w, so wherever the
sum is too large for that share, there is no eigenvalue. This holds however far F is from normal.
A library's eigensolver tells what has converged but not what is absent, which is why none is used here.
Source for Arnoldi's method and deflation: Saad, Numerical Methods for Large Eigenvalue Problems (2011).
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError

type Products = Callable[[Array, Array], Array]
"""The inner products of each of some rows (count, dofs) with one vector."""

_CONVERGED = 1e-10
# Beside an eigenvalue that is this many times larger, a smaller one is lost in rounding.
_RANGE = 1e4


def orthogonalised(vector: Array, rows: Array, products: Products) -> tuple[Array, Array]:
    """The vector less its parts along orthonormal rows, and the sizes of those parts. Gram-Schmidt, twice."""
    first = products(rows, vector)
    vector = vector - first @ rows
    second = products(rows, vector)
    return vector - second @ rows, first + second


class Arnoldi:
    """F V = V H + h v e', for the real map F = `action`. The rows of `basis` are V. Methods are collective."""

    def __init__(self, action: Callable[[Array], Array], start: Array, products: Products, most: int) -> None:
        self._action, self._products, self.most = action, products, most
        self._rows, self._hessenberg = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
        self.start_norm, self.size = self._norm(start), 0
        self.invariant = False
        self._rows[0] = start / (self.start_norm or 1.0)

    @property
    def basis(self) -> Array:
        return self._rows[: self.size]

    @property
    def matrix(self) -> Array:
        """H."""
        return self._hessenberg[: self.size, : self.size]

    @property
    def remainder(self) -> float:
        """h."""
        return float(self._hessenberg[self.size, self.size - 1])

    @property
    def can_grow(self) -> bool:
        return self.size < self.most and not self.invariant

    def grow(self, count: int) -> None:
        """Add so many vectors, or fewer if the basis is full or spans an invariant subspace."""
        for _ in range(count):
            if not self.can_grow:
                return
            j = self.size
            image, parts = orthogonalised(self._action(self._rows[j]), self._rows[: j + 1], self._products)
            length = self._norm(image)
            self._hessenberg[: j + 2, j] = *parts, length
            self.invariant = not length > 1e-13 * np.linalg.norm(parts)
            self._rows[j + 1] = image / (length or 1.0)
            self.size += 1

    def converged(self, least: float) -> tuple[Array, Array]:
        """The largest eigenvalues, down to `least`, as far as all have converged.

        Returns orthonormal mixtures (size, count) of the basis that span their invariant subspace, and the sizes of the
        other Ritz values.
        """
        triangle, vectors = linalg.schur(self.matrix)
        sizes = _eigenvalue_sizes(triangle)
        levels = np.unique(sizes[sizes >= max(least, sizes.max() / _RANGE)])[::-1]
        mixtures, low, high = vectors[:, :0], 0, len(levels)
        while low < high:  # bisection: the residual of nested subspaces only grows
            middle = (low + high) // 2
            chosen = sizes >= levels[middle]
            _, ordered, *_, failed = linalg.lapack.dtrsen(chosen, triangle, vectors, job="N")
            leading = ordered[:, : chosen.sum()]
            if not failed and self.remainder * np.linalg.norm(leading[-1]) <= _CONVERGED * levels[middle]:
                mixtures, low = leading, middle + 1
            else:
                high = middle
        return mixtures, np.sort(sizes)[::-1][mixtures.shape[1] :]

    def hidden_share(self, radius: float) -> float:
        """The most that the start can hold of an eigenvector on the circle of this radius, if no Ritz value is its."""
        if self.invariant:
            return 0.0
        angles = np.concatenate([np.linspace(0, np.pi, 100), np.angle(linalg.eigvals(self.matrix))])
        points = radius * np.exp(1j * angles)
        polynomials = np.ones((self.size + 1, len(points)), dtype=complex)
        with np.errstate(all="ignore"):
            for j, column in enumerate(self._hessenberg.T[: self.size]):
                polynomials[j + 1] = (points * polynomials[j] - column[: j + 1] @ polynomials[: j + 1]) / column[j + 1]
            return float(self.start_norm / np.sqrt(np.nansum(np.abs(polynomials) ** 2, axis=0).min()))

    def _norm(self, vector: Array) -> float:
        if not np.isfinite(square := self._products(vector[None], vector)[0]):
            raise NumericalError("The linearised equation could not be solved. Check that its coefficients are finite.")
        return float(np.sqrt(square))


def _eigenvalue_sizes(triangle: Array) -> Array:
    """Along the diagonal of a real Schur form, whose blocks of two have equal diagonal entries."""
    coupling = np.abs(triangle.diagonal(1) * triangle.diagonal(-1))
    return np.sqrt(triangle.diagonal() ** 2 + np.append(coupling, 0) + np.append(0, coupling))
