"""A small model's rates and linear solves, compiled. NumPy's calls would take ten times as long as the arithmetic.

Loops compile in a tenth of the time that array expressions do. Without numba, callers use NumPy instead.
"""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel
from spod_fenicsx.reduced.program import Terms, run

NEWTON_STEPS = 15  # at most, in one time step


@kernel
def linearise(affine: Array, hessians: Array, terms: Terms, z: Array, u: Array) -> tuple[Array, Array]:
    """f = affine v + x' hessians x / 2 + terms(v) and df/dv, for v = [1, x] and x = [z, u].

    `hessians` (modes * len(x), len(x)) may have no rows. The first column of df/dv means nothing.
    """
    modes, size = affine.shape
    v, f, jacobian = np.empty(size), np.empty(modes), np.empty((modes, size))
    for j in range(size):
        v[j] = 1.0 if j == 0 else z[j - 1] if j <= modes else u[j - 1 - modes]
    slopes = (np.dot(hessians, v[1:]) if len(hessians) else np.zeros(modes * (size - 1))).reshape(modes, size - 1)
    for i in range(modes):
        total, jacobian[i, 0] = affine[i, 0], 0.0
        for j in range(size - 1):
            total += (affine[i, 1 + j] + 0.5 * slopes[i, j]) * v[1 + j]
            jacobian[i, 1 + j] = affine[i, 1 + j] + slopes[i, j]
        f[i] = total
    add_terms(terms, v, f, jacobian)
    return f, jacobian


@kernel
def add_terms(terms: Terms, v: Array, f: Array, jacobian: Array) -> None:
    """Add the interpolated terms at v to f, and their derivatives to `jacobian`, whose first column is spoilt."""
    sampler, weights, instructions, constants, spans, results = terms
    count, size, points = sampler.shape
    if not points:
        return
    # Unsigned indices spare the test for negative ones, which keeps loops from the vector units.
    rows, index = np.zeros((size, points)), np.uint64
    for term in range(len(spans)):
        first, length, begin, end = index(spans[term, 0]), index(spans[term, 1]), spans[term, 2], spans[term, 3]
        registers = np.zeros((count + end - begin, spans[term, 1]))
        for i in range(count):
            for j in range(size):
                factor = v[j]
                for p in range(length):
                    registers[i, p] += factor * sampler[i, j, first + p]
        run(instructions[begin:end], constants[begin:end], registers)
        for i in range(count):
            slope = results[term, 1 + i]
            for j in range(size if slope >= 0 else 0):
                for p in range(length):
                    rows[j, first + p] += registers[index(slope), p] * sampler[i, j, first + p]
        for p in range(length):
            rows[0, first + p] = registers[results[term, 0], p]  # the value takes the place of the unused slope
    added = np.dot(weights, rows.T)
    for i in range(len(f)):
        f[i] += added[i, 0]
        for j in range(size):
            jacobian[i, j] += added[i, j]


@kernel
def newton_step(
    affine: Array, hessians: Array, terms: Terms, rate: float, past: Array, u: Array, z: Array
) -> tuple[float, float]:
    """Move z by one Newton step on rate (z - past) = f, and return the squared norms of that step and of z."""
    f, jacobian = linearise(affine, hessians, terms, z, u)
    for i in range(len(z)):
        f[i] -= rate * (z[i] - past[i])
    correction, change, size = _solve_shifted(rate, jacobian, f, False), 0.0, 0.0
    for i in range(len(z)):
        z[i] += correction[i]
        change, size = change + correction[i] ** 2, size + z[i] ** 2
    return change, size


@kernel
def adjoint_step(
    affine: Array, hessians: Array, terms: Terms, rate: float, z: Array, u: Array, weight: Array
) -> tuple[Array, Array]:
    """The multiplier (rate - df/dz)^-T weight, and its product with df/du."""
    jacobian = linearise(affine, hessians, terms, z, u)[1]
    multiplier, by_control = _solve_shifted(rate, jacobian, weight, True), np.zeros(len(u))
    for i in range(len(z)):
        for j in range(len(u)):
            by_control[j] += multiplier[i] * jacobian[i, 1 + len(z) + j]
    return multiplier, by_control


@kernel
def _solve_shifted(rate: float, jacobian: Array, right: Array, transposed: bool) -> Array:
    """x with (rate - df/dz) x = right, by elimination with partial pivoting. It is not finite if there is none."""
    size = len(right)
    rows, pivot, x = np.empty((size, size + 1)), np.empty(size + 1), np.empty(size)
    for i in range(size):
        for j in range(size):
            rows[i, j] = -(jacobian[j, 1 + i] if transposed else jacobian[i, 1 + j])
        rows[i, i] += rate
        rows[i, size] = right[i]
    for step in range(size):
        best = step
        for i in range(step + 1, size):
            if abs(rows[i, step]) > abs(rows[best, step]):
                best = i
        for j in range(size + 1):
            pivot[j], rows[best, j] = rows[best, j], rows[step, j]
            rows[step, j] = pivot[j]
        for i in range(step + 1, size):
            share = rows[i, step] / pivot[step]
            for j in range(size + 1):
                rows[i, j] -= share * pivot[j]
    for i in range(size - 1, -1, -1):
        total = rows[i, size]
        for j in range(i + 1, size):
            total -= rows[i, j] * x[j]
        x[i] = total / rows[i, i]
    return x
