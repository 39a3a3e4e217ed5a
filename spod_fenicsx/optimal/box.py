"""The small quadratic problem of one time step, with and without bounds."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel


@kernel
def invert_free(hessian: Array, free: Array, inverse: Array) -> bool:
    """Fill `inverse` with that of the `free` rows and columns, and zeros. False unless they are positive definite."""
    size = len(free)
    for i in range(size):
        for j in range(size):
            inverse[i, j] = hessian[i, j] if free[i] and free[j] else 0.0
    for step in range(size):
        if free[step]:
            pivot, inverse[step, step] = inverse[step, step], 1.0
            if not 0 < pivot < np.inf:
                return False
            for j in range(size):
                inverse[step, j] /= pivot
            for i in range(size):
                if i != step:
                    share, inverse[i, step] = inverse[i, step], 0.0
                    for j in range(size):
                        inverse[i, j] -= share * inverse[step, j]
    return True


@kernel
def box_minimum(
    hessian: Array, slope: Array, lower: Array, upper: Array, x: Array, free: Array, inverse: Array
) -> bool:
    """Minimise slope . x + x' hessian x / 2 with lower <= x <= upper, and fill `x`, `free` and `inverse`.

    The primal active-set method from x = 0, which must be feasible: Nocedal and Wright, Numerical Optimization,
    algorithm 16.3. False if the problem is not convex in the free entries.
    """
    size = len(x)
    gradient, step = slope.copy(), slope.copy()
    for i in range(size):
        x[i], free[i] = 0.0, not ((lower[i] >= 0 and slope[i] >= 0) or (upper[i] <= 0 and slope[i] <= 0))
    for _ in range(4 * size + 1):
        if not invert_free(hessian, free, inverse):
            return False
        length, first = 1.0, -1
        for i in range(size):
            step[i] = 0.0
            for j in range(size):
                step[i] -= inverse[i, j] * gradient[j]
            room = (upper[i] if step[i] > 0 else lower[i]) - x[i]
            if abs(room) < length * abs(step[i]):
                length, first = abs(room / step[i]), i
        for i in range(size):
            x[i] += length * step[i]
            for j in range(size):
                gradient[i] += length * hessian[i, j] * step[j]
        if first >= 0:
            x[first], free[first] = upper[first] if step[first] > 0 else lower[first], False
            continue
        strongest = 0.0
        for i in range(size):
            inwards = gradient[i] if x[i] >= upper[i] else -gradient[i]
            if not free[i] and lower[i] < upper[i] and inwards > strongest:
                strongest, first = inwards, i
        if first < 0:
            return True
        free[first] = True
    return False
