"""Factors of the Jacobian, kept under a memory budget and found again by the state they belong to."""

from collections.abc import Callable
from copy import copy
from typing import Any, Protocol, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.layout import Layout

_MOST_FACTORS = 200
_SIGNATURE_LENGTH = 256


class Factors(Protocol):
    """An approximate inverse of dR/dx on the free dofs: LU factors, or a preconditioner."""

    nbytes: int

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The solution, with zero on the fixed dofs and copies on the tied ones. `right` is zero on both."""

    def damped_step(self, defect: Callable[[Array], Array], x: Array) -> Array | None:
        """One Newton step with a line search, right after the factorisation at x; None if the defect does not fall."""

    def close(self) -> None: ...


def backtracked(
    solve: Callable[[Array], Array],
    defect: Callable[[Array], Array],
    x: Array,
    norm: Callable[[Array], Any],
) -> Array | None:
    """Newton's step from x, halved until the defect falls; None if it never does."""
    initial = defect(x)
    step, size = solve(initial), norm(initial)
    for length in 0.5 ** np.arange(10):
        if norm(defect(x + length * step)) <= (1 - 1e-4 * length) * size:
            return x + length * step
    return None


class KeptFactors:
    """Factors for each rate, with a few entries of their states as signatures. `memory` is in GB."""

    def __init__(self, layout: Layout, memory: float, sizes: Array) -> None:
        self.budget, self._sum, states = memory * 1e9, layout.sum, layout.state_size
        self._watched = np.random.default_rng(0).choice(states, min(states, _SIGNATURE_LENGTH), replace=False)
        self._sizes = sizes[layout.components[self._watched]]
        self._start()

    def _start(self) -> None:
        self._kept: list[Factors] = []
        self._rates = np.zeros(0)
        self._signatures = np.zeros((0, len(self._watched)))
        self.has_room = True
        self.factorisations = self.solves = 0

    def share(self, count: int) -> Self:
        """An empty store for one of so many that share the budget."""
        other = copy(self)
        other.budget /= count
        other._start()
        return other

    def nearest(self, x: Array, rate: float) -> Factors | None:
        """The factors of this rate whose state is closest to x, if there are any."""
        candidates = np.flatnonzero(self._rates == rate)
        if not len(candidates):
            return None
        offsets = (self._signatures[candidates] - x[self._watched]) / self._sizes
        return self._kept[candidates[np.argmin(self._sum(np.einsum("ij,ij->i", offsets, offsets)))]]

    def add(self, factors: Factors, x: Array, rate: float) -> None:
        """Keep new factors. Once memory is full they replace the nearest, or else the oldest."""
        # Steady solves move on and do not come back.
        if (not self.has_room or rate == 0) and (nearest := self.nearest(x, rate)) is not None:
            self.remove(nearest)
        while len(self._kept) > 1 and self._bytes + factors.nbytes > self.budget:
            self.remove(self._kept[0])
        self._kept.append(factors)
        self._rates = np.append(self._rates, rate)
        self._signatures = np.vstack([self._signatures, x[self._watched]])
        self.has_room = len(self._kept) < _MOST_FACTORS and self._bytes + factors.nbytes <= self.budget
        self.factorisations += 1

    def remove(self, factors: Factors) -> None:
        index = self._kept.index(factors)
        self._kept.pop(index).close()
        self._rates = np.delete(self._rates, index)
        self._signatures = np.delete(self._signatures, index, axis=0)
        self.has_room = True

    def clear(self) -> None:
        while self._kept:
            self.remove(self._kept[-1])

    @property
    def _bytes(self) -> int:
        return sum(factors.nbytes for factors in self._kept)
