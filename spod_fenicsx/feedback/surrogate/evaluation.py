"""The compiled evaluation of a tensor train. All its numbers sit in one array, as each argument costs time."""

from collections.abc import Sequence

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel
from spod_fenicsx.optimal.model import Bounds


def pack(maps: Array, cores: Sequence[Array], head: Array, bounds: Bounds, horizon: float) -> tuple[Array, Array]:
    """The numbers, in the order that `evaluate` reads them, and the sizes [work, d, F, then (n, r) a core].

    `maps` stacks the train's coordinates, features and linear part.
    """
    blocks = [
        np.array([horizon]),
        maps,
        *(core.transpose(2, 1, 0) for core in cores),
        head.transpose(1, 2, 0),
        np.column_stack([bounds.lower, bounds.upper]),
    ]
    widest = max(head[0].size, *(max(core[:, :, 0].size, core.shape[2]) for core in cores))
    sizes = [
        widest,
        len(cores),
        head.shape[2],
        *(size for core in cores for size in core.shape[1:]),
    ]
    return np.concatenate([block.ravel() for block in blocks]).astype(float), np.array(sizes, dtype=np.int64)


@kernel
def evaluate(numbers: Array, sizes: Array, t: float, mu: Array, z: Array, u: Array) -> bool:
    """Write the control into u; False if an argument is not finite."""
    widest, depth, features = sizes[0], sizes[1], sizes[2]
    width, mapped = 2 + len(mu) + len(z), depth + features + len(u)
    work = np.empty(width + mapped + 2 * widest)
    x, affine = work[:width], work[width : width + mapped]
    row, spread = work[width + mapped : width + mapped + widest], work[width + mapped + widest :]
    x[0], x[1] = 1.0, t if t < numbers[0] else numbers[0] / 2
    for j in range(len(mu)):
        x[2 + j] = mu[j]
    for j in range(len(z)):
        x[2 + len(mu) + j] = z[j]
    if not np.isfinite(t + x.sum()):
        return False
    at = _multiply(numbers, 1, x, width, affine, mapped)
    row[0], rank = 1.0, 1
    for k in range(depth):
        s, nodes, following = min(1.0, max(-1.0, affine[k])), sizes[3 + 2 * k], sizes[4 + 2 * k]
        before, polynomial = 0.0, 1.0
        for n in range(nodes):
            part = spread[n * rank :]
            for a in range(rank):
                part[a] = polynomial * row[a]
            before, polynomial = polynomial, ((2 * n + 1) * s * polynomial - n * before) * (1.0 / (n + 1))
        at = _multiply(numbers, at, spread, nodes * rank, row, following)
        rank = following
    at = _multiply(numbers, at, row, rank, spread, len(u) * features)
    for i in range(len(u)):
        total = 0.0
        for f in range(features):
            total += spread[i * features + f] * affine[depth + f]
        u[i] = min(numbers[at + 2 * i + 1], max(numbers[at + 2 * i], total + affine[depth + features + i]))
    return True


@kernel
def _multiply(numbers: Array, at: int, vector: Array, columns: int, result: Array, rows: int) -> int:
    """result = the (rows, columns) matrix stored from `at`, times vector; four rows a pass share its loads."""
    # Unsigned indices spare the checks for negative ones, which would keep the loops from being vectorised.
    start, stride = np.uint64(at), np.uint64(columns)
    for i in range(0, rows - 3, 4):
        second = start + stride
        third = second + stride
        fourth = third + stride
        a = b = c = d = 0.0
        for j in range(stride):
            a += numbers[start + j] * vector[j]
            b += numbers[second + j] * vector[j]
            c += numbers[third + j] * vector[j]
            d += numbers[fourth + j] * vector[j]
        result[i], result[i + 1], result[i + 2], result[i + 3] = a, b, c, d
        start = fourth + stride
    for i in range(rows - rows % 4, rows):
        a = 0.0
        for j in range(stride):
            a += numbers[start + j] * vector[j]
        result[i] = a
        start += stride
    return at + rows * columns
