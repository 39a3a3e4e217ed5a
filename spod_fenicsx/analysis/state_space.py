"""A small linear system, and ways to make it smaller."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from spod_fenicsx.arrays import Array

# Of the largest Hankel singular value. Gramians that were solved for as such hold no smaller one.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class StateSpace:
    """dx/dt = a x + b u and y = c x + d u + rate du/dt. In discrete time the next x stands for dx/dt."""

    a: Array
    b: Array
    c: Array
    d: Array
    rate: Array | float = 0.0

    def response(self, frequencies: Array) -> Array:
        """(frequencies, outputs, inputs), complex: y over u for u = exp(i omega t)."""
        points = 1j * np.asarray(frequencies)[:, None, None]
        return self.c @ self.states(frequencies) + self.d + points * self.rate

    def states(self, frequencies: Array) -> Array:
        """(frequencies, states, inputs): x over u."""
        if not len(self.a):
            return np.zeros((len(frequencies), *self.b.shape))
        triangle, vectors = linalg.rsf2csf(*linalg.schur(self.a))
        right, identity = vectors.conj().T @ self.b, np.eye(len(self.a))
        solved = [linalg.solve_triangular(1j * omega * identity - triangle, right) for omega in frequencies]
        return vectors @ np.array(solved)

    def split(self, chosen: Callable[[complex], bool]) -> tuple[Self, Self]:
        """Two systems whose sum this is: of the `chosen` eigenvalues, with d and `rate`, and of the others."""
        if not len(self.a):
            return self, replace(self, d=0 * self.d, rate=0.0)
        triangle, vectors, count = linalg.schur(self.a, sort=lambda real, imaginary: chosen(complex(real, imaginary)))
        first, second = triangle[:count, :count], triangle[count:, count:]
        coupling = triangle[:count, count:]
        if coupling.size:
            coupling = linalg.solve_sylvester(first, -second, -coupling)
        b, c = vectors.T @ self.b, self.c @ vectors
        return (
            replace(self, a=first, b=b[:count] - coupling @ b[count:], c=c[:, :count]),
            replace(self, a=second, b=b[count:], c=c[:, :count] @ coupling + c[:, count:], d=0 * self.d, rate=0.0),
        )

    def balanced(self, units: Array) -> Self:
        """A stable system less the states that do not matter to outputs of these sizes.

        Source: balanced truncation by the square root method, Tombs and Postlethwaite, Int. J. Control 46 (1987).
        """
        if not len(self.a):
            return self
        c, b = self.c / units[:, None], self.b / np.linalg.norm(self.b, axis=0).clip(min=1e-300)
        reached, seen = _gramian_root(self.a, b), _gramian_root(self.a.T, c.T)
        left, values, right = np.linalg.svd(seen.T @ reached)
        count = np.sum(values > _NEGLIGIBLE * values[0])
        test, trial = (part[:, :count] / np.sqrt(values[:count]) for part in (seen @ left, reached @ right.T))
        return replace(self, a=test.T @ self.a @ trial, b=test.T @ self.b, c=self.c @ trial)

    def __add__(self, other: Self) -> Self:
        a, b, c = linalg.block_diag(self.a, other.a), np.vstack([self.b, other.b]), np.hstack([self.c, other.c])
        return replace(self, a=a, b=b, c=c, d=self.d + other.d, rate=self.rate + other.rate)


def _gramian_root(a: Array, b: Array) -> Array:
    values, vectors = np.linalg.eigh(linalg.solve_continuous_lyapunov(a, -b @ b.T))
    return vectors * np.sqrt(values.clip(min=0))
