"""A filter's dynamics for many runs at once, with its matrices in single precision."""

from typing import Self

import numpy as np

from spod_fenicsx import lanes
from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel
from spod_fenicsx.feedback.estimation.filter import Dynamics
from spod_fenicsx.lanes import LANES, load, store


class BatchDynamics(Dynamics):
    @classmethod
    def of(cls, dynamics: Dynamics) -> Self:
        return cls(dynamics.hessians.astype(np.float32), dynamics.dt, dynamics.second_order, dynamics.iterations)

    def _inverse(self, matrix: Array) -> Array:
        _invert(matrix, lanes.zeros(*matrix.shape[1:], dtype=np.float32))
        return matrix

    def _solve(self, matrix: Array, defect: Array) -> Array:
        return np.einsum("rij,rj->ri", self._inverse(matrix), defect.astype(np.float32))


@kernel
def _invert(matrices: Array, work: Array) -> None:
    """Gauss-Jordan in place, eight at once. The identity dominates a time step, which therefore needs no pivoting."""
    count, n, _ = matrices.shape
    for first in range(0, count, LANES):
        used = min(LANES, count - first)
        for i in range(n):
            for lane in range(used):
                for j in range(n):
                    work[i, j, lane] = matrices[first + lane, i, j]
        for k in range(n):
            scale = 1.0 / load(work, k * n + k)
            store(work, k * n + k, 1.0)
            for j in range(n):
                store(work, k * n + j, load(work, k * n + j) * scale)
            for i in range(n):
                if i != k:
                    share = load(work, i * n + k)
                    store(work, i * n + k, 0.0)
                    for j in range(n):
                        store(work, i * n + j, load(work, i * n + j) - share * load(work, k * n + j))
        for i in range(n):
            for lane in range(used):
                for j in range(n):
                    matrices[first + lane, i, j] = work[i, j, lane]
