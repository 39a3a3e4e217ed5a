"""Chord steps of several runs at once, with one set of factors for all.

One run waits on memory for its matrix and its factors. Eight runs share that wait, and fill the vector units.
"""

import numpy as np
from scipy import sparse

from spod_fenicsx import lanes
from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel
from spod_fenicsx.fem.residual import CachedResidual
from spod_fenicsx.fem.solvers.multifrontal import FrontalFactors, prefetch_ahead
from spod_fenicsx.lanes import LANES, load, multiply, nothing, store


class Chords:
    """Each lane has an equation R(x) = source at the common `rate`, with a mu of its own."""

    def __init__(self, residual: CachedResidual, factors: FrontalFactors, rate: float) -> None:
        self._residual, self._factors, self.rate = residual, factors, rate
        matrix, slopes = residual.linear_terms(rate)
        self._matrices, self._varied = [_unsigned(each) for each in (matrix, *slopes.values())], list(slopes)
        size = matrix.shape[0]
        self._weights, self._sources = lanes.zeros(len(self._matrices)), np.zeros((LANES, size))
        self._weights[0] = 1
        self._x, self._defects, self._changes = (lanes.zeros(size) for _ in range(3))
        self._work = lanes.zeros(3, size, dtype=np.float32)
        self.points, self._results = np.zeros((2, LANES, size))

    def pose(self, lane: int, source: Array, mu: Array) -> None:
        np.subtract(source, self._residual.at_rest, out=self._sources[lane])
        self._weights[1:, lane] = mu[self._varied]

    def corrections(self) -> Array:
        """(LANES, size): J^-1 (source - R(x)) at the `points` x, with the factors' J. The next call overwrites it."""
        factors, fronts, defects = self._factors, self._factors.fronts, self._defects
        _into_lanes(self.points, self._x)
        _into_lanes(self._sources, defects)
        for index, matrix in enumerate(self._matrices):
            _subtract_sparse(*matrix, self._weights[index], self._x, defects)
        if (convection := self._residual.convection) is not None:
            convection.add_in_lanes(self._x, defects)
        layout = fronts.offsets, fronts.pivots, fronts.borders, fronts.border, fronts.order
        scaling = factors.rows, factors.columns
        _substitute(factors.blocks, *layout, *scaling, factors.ties.fold(defects), self._work, self._changes)
        _out_of_lanes(factors.ties.spread(self._changes), self._results)
        return self._results


def _unsigned(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


@kernel
def _into_lanes(rows: Array, result: Array) -> None:
    for i in range(len(result)):
        for lane in range(LANES):
            result[i, lane] = rows[lane, i]


@kernel
def _out_of_lanes(array: Array, rows: Array) -> None:
    for i in range(len(array)):
        for lane in range(LANES):
            rows[lane, i] = array[i, lane]


@kernel
def _subtract_sparse(starts: Array, columns: Array, values: Array, weight: Array, x: Array, result: Array) -> None:
    for row in range(len(result)):
        total = nothing(x)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += values[entry] * load(x, columns[entry])
        store(result, row, load(result, row) - load(weight, 0) * total)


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
    room: Array,
    solution: Array,
) -> None:
    """`FrontalFactors.solve` in lanes."""
    work, near, own = room[0], room[1], room[2]
    # Single precision has a narrow range.
    scale, squares = np.empty(LANES), nothing(right)
    for place in order:
        value = load(right, place) * rows[place]
        squares += value * value
    store(scale, 0, squares)
    for lane in range(LANES):
        scale[lane] = np.sqrt(scale[lane]) + 1e-150
    shrink = 1.0 / load(scale, 0)
    for i in range(len(order)):
        store(work, i, load(right, order[i]) * rows[order[i]] * shrink)
    for front in range(len(offsets) - 1):
        first, edge = pivots[front], borders[front]
        k, m = pivots[front + 1] - first, borders[front + 1] - edge
        prefetch_ahead(blocks, offsets, pivots, front, 1, 2)
        multiply(blocks, offsets[front] + k * (k + m), (m, k), (1, m), work, first, near, 0)
        for j in range(m):
            store(work, border[edge + j], load(work, border[edge + j]) - load(near, j))
    for front in range(len(offsets) - 2, -1, -1):
        first, edge = pivots[front], borders[front]
        k, m = pivots[front + 1] - first, borders[front + 1] - edge
        prefetch_ahead(blocks, offsets, pivots, front, -1, 0)
        prefetch_ahead(blocks, offsets, pivots, front, -1, 1)
        for j in range(m):
            store(near, j, load(work, border[edge + j]))
        multiply(blocks, offsets[front], (k, k), (k, 1), work, first, own, 0)
        multiply(blocks, offsets[front] + k * k, (k, m), (m, 1), near, 0, work, first)
        for i in range(k):
            store(work, first + i, load(own, i) - load(work, first + i))
    for i in range(len(order)):
        store(solution, order[i], load(work, i) * load(scale, 0) * columns[order[i]])
