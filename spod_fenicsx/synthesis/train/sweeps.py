"""Whole closed loops of a reduced model under a tensor train, and their adjoints: compiled, and eight at once.

The steps are those of `optimal.sweeps`, in w = [1, mu, z, u]. Arrays end in an axis of LANES.
"""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel
from spod_fenicsx.feedback.surrogate.evaluation import evaluate
from spod_fenicsx.lanes import LANES, load, multiply, nothing, store
from spod_fenicsx.reduced.kernels import NEWTON_STEPS, add_terms
from spod_fenicsx.reduced.program import Terms


@kernel
def forward(
    hessians: Array,
    terms: Terms,
    stencils: Array,
    law: tuple[Array, Array, int, float, Array],
    small: tuple[float, float],
    w: Array,
    jacobian: Array,
    room: Array,
    done: Array,
) -> None:
    """Fill w (1 + steps, n) from its first row, so that row k + 1 has z after step k and the control of that step.

    A row of `stencils` has a step's rate and its two weights. `law` is a packed train, its count of inputs, dt, and
    the noise (LANES, steps, modes) with which it reads its modes. A step is solved once its squared change is `small`:
    a share of z's square, plus a floor. A lane makes `done` steps at most, and that falls to where a step failed.
    """
    (modes, n, _), (numbers, sizes, inputs, dt, noise) = hessians.shape, law
    first, f, past = n - inputs - modes, room[0], room[1]
    mu, z, u, last = np.empty(first - 1), np.empty(noise.shape[2]), np.empty(inputs), np.empty(LANES)
    for k in range(len(stencils)):
        rate, now, before, point = stencils[k, 0], w[k], w[max(k - 1, 0)], w[k + 1]
        for j in range(n):
            store(point, j, load(now, j))
        for i in range(modes):
            store(past, i, stencils[k, 1] * load(now, first + i) + stencils[k, 2] * load(before, first + i))
            if k > 1:  # the first state may not fit the dynamics
                store(point, first + i, 2.0 * load(now, first + i) - load(before, first + i))
        for lane in range(LANES):
            last[lane] = np.inf if k < done[lane] else 0.0  # the last change, or zero once the lane is solved
            if k < done[lane]:
                for j in range(len(mu)):
                    mu[j] = now[1 + j, lane]
                for j in range(len(z)):
                    z[j] = now[first + j, lane] + noise[lane, k, j]
                evaluate(numbers, sizes, k * dt, mu, z, u)
                for j in range(inputs):
                    point[n - inputs + j, lane] = u[j]
        for count in range(NEWTON_STEPS):
            if not last.any():
                break
            _linearise(hessians, terms, point, last, jacobian, f)
            for i in range(modes):
                store(f, i, load(f, i) - rate * (load(point, first + i) - load(past, i)))
            _solve_shifted(rate, jacobian, first, (n, 1), f)
            for lane in range(LANES):
                if last[lane]:
                    change = size = 0.0
                    for i in range(modes):
                        point[first + i, lane] += f[i, lane]
                        change, size = change + f[i, lane] ** 2, size + point[first + i, lane] ** 2
                    solved = change <= small[0] * size + small[1] < np.inf
                    fails = not solved and (not change < last[lane] or count == NEWTON_STEPS - 1)
                    last[lane], done[lane] = 0.0 if solved or fails else change, k if fails else done[lane]


@kernel
def backward(
    hessians: Array,
    terms: Terms,
    stencils: Array,
    w: Array,
    gains: Array,
    jacobian: Array,
    room: Array,
    slopes: Array,
) -> None:
    """`slopes` (1 + steps, n) has the cost's derivatives in w, and is left with the total ones in the controls.

    Those count the feedback, whose `gains` du/dz are (steps, inputs, modes).
    """
    (modes, n, _), inputs, everyone = hessians.shape, gains.shape[1], np.ones(LANES)
    first, multiplier = n - inputs - modes, room[0]
    for k in range(len(stencils) - 1, -1, -1):
        rate, after, now, before = stencils[k, 0], slopes[k + 1], slopes[k], slopes[max(k - 1, 0)]
        _linearise(hessians, terms, w[k + 1], everyone, jacobian, multiplier)
        for i in range(modes):
            store(multiplier, i, load(after, first + i))
        _solve_shifted(rate, jacobian, first, (1, n), multiplier)
        for j in range(n - inputs, n):
            total = load(after, j)
            for i in range(modes):
                total += load(multiplier, i) * load(jacobian, i * n + j)
            store(after, j, total)
        for i in range(modes):
            total = load(now, first + i) + rate * stencils[k, 1] * load(multiplier, i)
            for j in range(inputs):
                total += load(after, n - inputs + j) * load(gains, (k * inputs + j) * modes + i)
            store(now, first + i, total)
            store(before, first + i, load(before, first + i) + rate * stencils[k, 2] * load(multiplier, i))


@kernel
def _linearise(hessians: Array, terms: Terms, w: Array, wanted: Array, jacobian: Array, f: Array) -> None:
    """f (modes,) and df/dw (modes * n,). Interpolated terms are added in the `wanted` lanes alone."""
    modes, n, _ = hessians.shape
    multiply(hessians.ravel(), 0, (modes * n, n), (n, 1), w, 0, jacobian, 0)
    for i in range(modes):
        total = nothing(w)
        for j in range(n):
            total += load(jacobian, i * n + j) * load(w, j)
        store(f, i, 0.5 * total)
    for lane in range(LANES if len(terms[0]) else 0):
        if wanted[lane]:
            values, slopes = np.zeros(modes), np.zeros((modes, n))
            add_terms(terms, w[:, lane].copy(), values, slopes)
            for i in range(modes):
                f[i, lane] += values[i]
                for j in range(n):
                    jacobian[i * n + j, lane] += slopes[i, j]


@kernel
def _solve_shifted(rate: float, jacobian: Array, first: int, strides: tuple[int, int], x: Array) -> None:
    """x becomes (rate - A)^-1 x, where A is the square in `jacobian` from `first` with these strides. It is spoilt.

    Lanes cannot swap rows each in its own way. The rate dominates a time step, which therefore needs no pivoting.
    """
    size, (down, across) = len(x), strides
    for k in range(size):
        pivot = first + k * down
        scale = 1.0 / (rate - load(jacobian, pivot + k * across))
        store(jacobian, pivot + k * across, scale)
        for i in range(k + 1, size):
            row = first + i * down
            share = load(jacobian, row + k * across) * scale
            for j in range((k + 1) * across, size * across, across):
                store(jacobian, row + j, load(jacobian, row + j) + share * load(jacobian, pivot + j))
            store(x, i, load(x, i) + share * load(x, k))
    for i in range(size - 1, -1, -1):
        total, row = load(x, i), first + i * down
        for j in range(i + 1, size):
            total += load(jacobian, row + j * across) * load(x, j)
        store(x, i, total * load(jacobian, row + i * across))
