"""A multifrontal block LU for time steps on one rank, kept in single precision as a preconditioner.

A study factorises one pattern hundreds of times and solves with the factors a hundred thousand times. So the
analysis is done once for all factors, and they are dense blocks without indices, which serve the transpose too.
Pivoting stays within a front; where that is not enough, the caller falls back on MUMPS.
Source: Duff and Reid, ACM Trans. Math. Software 9 (1983).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel
from spod_fenicsx.fem.equations.periodic import Ties
from spod_fenicsx.fem.residual import Residual
from spod_fenicsx.fem.solvers.factors import backtracked
from spod_fenicsx.fem.solvers.fronts import Fronts, analyse
from spod_fenicsx.fem.solvers.prefetch import prefetch
from spod_fenicsx.fem.solvers.scaling import Scaling

# Fronts between the request for a block and its use.
_AHEAD = 2
# Pivots from which LAPACK's blocked inverse is the faster one.
_LARGE_FRONT = 96


class Multifrontal:
    """Factorises dR/dx on the free dofs."""

    def __init__(self, residual: Residual, size: int, states: int, fixed: Array, ties: Ties, scaling: Scaling) -> None:
        self.residual, self.size, self.states, self.ties, self.scaling = residual, size, states, ties, scaling
        self._free = np.setdiff1d(np.arange(size), np.union1d(fixed, ties.copies))

    @cached_property
    def _analysis(self) -> tuple[Fronts, Array, Array]:
        """The fronts, where each entry goes in them, and the pair of components that it couples."""
        owners, shape = self.ties.owners(self.size), (self.size, self.size)
        rows, columns = self.residual.jacobian_entries()
        entries = owners[rows], owners[columns]
        pattern = sparse.csr_array((np.ones(len(entries[0])), entries), shape)
        at_rest = sparse.csr_array((self.residual.jacobian_values(np.zeros(self.size), 0.0), entries), shape)
        fronts = analyse(pattern, at_rest[self.states :], self._free)
        width = self.scaling.width
        kinds = np.where(np.arange(self.size) < self.states, np.arange(self.size) % width, width).astype(np.uint16)
        return fronts, fronts.positions(*entries, self.size), (width + 1) * kinds[rows] + kinds[columns]

    @property
    def nbytes(self) -> int:
        """Of one set of factors in single precision."""
        return 4 * int(self._analysis[0].offsets[-1])

    def factorise(self, x: Array, rate: float, precision: type = np.float32) -> "FrontalFactors":
        """A singular front leaves factors that are not finite."""
        fronts, positions, kinds = self._analysis
        rows, columns = self.scaling.diagonals(rate)
        with np.errstate(all="ignore"):
            values = self.residual.jacobian_values(x, rate) * self.scaling.by_component(rate).take(kinds)
            blocks = np.bincount(positions, values, fronts.offsets[-1] + 1)
            try:
                _eliminate(blocks, fronts.offsets, fronts.pivots, fronts.borders, fronts.parents, fronts.in_parent)
            except np.linalg.LinAlgError:
                blocks[:] = np.nan
            return FrontalFactors(fronts, blocks.astype(precision), self.ties, rows, columns)


class FrontalFactors:
    """For each front, A^-1, A^-1 B and (C A^-1)', of the Jacobian with scaled `rows` and `columns`."""

    def __init__(self, fronts: Fronts, blocks: Array, ties: Ties, rows: Array, columns: Array) -> None:
        self.rows, self.columns = rows, columns
        self.fronts, self.blocks, self.nbytes, self.ties = fronts, blocks, blocks.nbytes, ties

    def solve(self, right: Array, transposed: bool = False) -> Array:
        fronts, solution = self.fronts, np.zeros(len(right))
        layout = fronts.offsets, fronts.pivots, fronts.borders, fronts.border, fronts.order
        _substitute(self.blocks, *layout, self.rows, self.columns, right, transposed, solution)
        return self.ties.spread(solution)

    def damped_step(self, defect: Callable[[Array], Array], x: Array) -> Array | None:
        return backtracked(self.solve, defect, x, lambda load: np.linalg.norm(self.rows * load))

    def close(self) -> None:
        pass


@kernel
def _invert(matrix: Array) -> None:
    """In place, by Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    swaps, scaled = np.empty(size, np.int64), np.empty(size)
    for step in range(size):
        best = step
        for row in range(step + 1, size):
            if abs(matrix[row, step]) > abs(matrix[best, step]):
                best = row
        swaps[step], reciprocal = best, 1 / matrix[best, step]
        matrix[best, step] = 1
        for j in range(size):
            scaled[j] = matrix[best, j] * reciprocal
            matrix[best, j] = matrix[step, j]
        for row in range(size):
            share, matrix[row, step] = matrix[row, step], 0
            for j in range(size):
                matrix[row, j] -= share * scaled[j]
        for j in range(size):
            matrix[step, j] = scaled[j]
    for step in range(size - 1, -1, -1):
        for row in range(size):
            matrix[row, step], matrix[row, swaps[step]] = matrix[row, swaps[step]], matrix[row, step]


@kernel
def _eliminate(blocks: Array, offsets: Array, pivots: Array, borders: Array, parents: Array, in_parent: Array) -> None:
    count = len(parents)
    nothing = np.empty((0, 0))
    updates = [nothing for _ in range(count)]
    child, sibling = np.empty(count + 1, np.int64), np.empty(count, np.int64)
    child[:] = -1
    for front in range(count):
        sibling[front], child[parents[front]] = child[parents[front]], front
    for front in range(count):
        k, m, start = pivots[front + 1] - pivots[front], borders[front + 1] - borders[front], offsets[front]
        a = blocks[start : start + k * k].reshape(k, k)
        b = blocks[start + k * k : start + k * (k + m)].reshape(k, m)
        c = blocks[start + k * (k + m) : offsets[front + 1]].reshape(k, m)
        gathered = np.zeros((k + m, k + m))
        other = child[front]
        while other >= 0:
            update, places = updates[other], in_parent[borders[other] :]
            for i in range(len(update)):
                row = places[i]
                for j in range(len(update)):
                    gathered[row, places[j]] += update[i, j]
            updates[other], other = nothing, sibling[other]
        for i in range(k):
            for j in range(k):
                a[i, j] += gathered[i, j]
            for j in range(m):
                b[i, j] += gathered[i, k + j]
                c[i, j] += gathered[k + j, i]
        if k < _LARGE_FRONT:
            _invert(a)
        else:
            inverse = np.linalg.inv(a)
            for i in range(k):  # an assignment to a[:] takes seven seconds to compile
                for j in range(k):
                    a[i, j] = inverse[i, j]
        if m > 0:
            upper, lower = np.dot(a, b), np.dot(a.T, c)
            update = np.dot(c.T, upper)
            for i in range(m):
                passed = gathered[k + i, k:]
                for j in range(m):
                    update[i, j] = passed[j] - update[i, j]
            updates[front] = update
            for i in range(k):
                for j in range(m):
                    b[i, j], c[i, j] = upper[i, j], lower[i, j]


@kernel
def prefetch_ahead(blocks: Array, offsets: Array, pivots: Array, front: int, direction: int, part: int) -> None:
    """Ask for the A, B or C (`part` 0, 1 or 2) of a front that comes soon.

    The hardware does not foresee the jumps between blocks, and would wait for memory most of the time.
    """
    front += _AHEAD * direction
    if 0 <= front < len(offsets) - 1:
        start, end = offsets[front], offsets[front + 1]
        second = start + (pivots[front + 1] - pivots[front]) ** 2
        bounds = start, second, (second + end) // 2, end
        prefetch(blocks, bounds[part], bounds[part + 1])


@kernel
def _substitute(
    blocks: Array,
    offsets: Array,
    pivots: Array,
    borders: Array,
    border: Array,
    order: Array,
    rows: Array,
    columns: Array,
    right: Array,
    transposed: bool,
    solution: Array,
) -> None:
    # Unsigned indices spare the inner loops the test for negative ones, which keeps them from the vector units.
    index, zero = np.uint64, blocks.dtype.type(0)
    # Single precision has a narrow range.
    scale, work = 1e-300, np.empty(len(order), blocks.dtype)
    for place in order:
        scale = max(scale, abs(right[place] * rows[place]))
    for i in range(len(order)):
        work[i] = right[order[i]] * rows[order[i]] / scale
    near = np.empty_like(work)
    for front in range(len(offsets) - 1):
        first, edge = index(pivots[front]), index(borders[front])
        k, m = index(pivots[front + 1]) - first, index(borders[front + 1]) - edge
        start = index(offsets[front]) + k * (k if transposed else k + m)
        prefetch_ahead(blocks, offsets, pivots, front, 1, 2 - transposed)
        for j in range(m):
            near[j] = zero
        for i in range(k):
            value, row = work[first + i], start + i * m
            for j in range(m):
                near[j] += value * blocks[row + j]
        for j in range(m):
            work[border[edge + j]] -= near[j]
    own = np.empty_like(work)
    for front in range(len(offsets) - 2, -1, -1):
        first, edge, corner = index(pivots[front]), index(borders[front]), index(offsets[front])
        k, m = index(pivots[front + 1]) - first, index(borders[front + 1]) - edge
        start = corner + k * (k + m if transposed else k)
        prefetch_ahead(blocks, offsets, pivots, front, -1, 0)
        prefetch_ahead(blocks, offsets, pivots, front, -1, 1 + transposed)
        for j in range(m):
            near[j] = work[border[edge + j]]
        for i in range(k):
            total, row = zero, start + i * m
            for j in range(m):
                total -= blocks[row + j] * near[j]
            own[i] = total
        for i in range(k):
            value, total, row = work[first + i], zero, corner + i * k
            if transposed:
                for j in range(k):
                    own[j] += value * blocks[row + j]
            else:
                for j in range(k):
                    total += blocks[row + j] * work[first + j]
                own[i] += total
        for i in range(k):
            work[first + i], place = own[i], order[first + i]
            solution[place] = own[i] * scale * columns[place]
