"""Regulator gains from algebraic Riccati equations, by the structure-preserving doubling algorithm.

Every function gives NaN where there is no stabilising solution.
"""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.compiled import COMPILED, kernel
from spod_fenicsx.optimal.model import TimeGrid


class RiccatiDesign:
    """Gains of one linear-quadratic design for matrices [A, B] (modes, modes + inputs) near `nominal`."""

    # The mean Jacobian on the ray to a state factorises any nonlinearity; these Gauss points give it up to degree four.
    RAY = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)

    def __init__(self, nominal: Array, cost: Array, grid: TimeGrid, discrete: bool, discount: float) -> None:
        self.cost, self.grid, self.discrete, self.discount = (
            np.ascontiguousarray(cost),
            grid,
            discrete,
            discount,
        )
        modes = len(nominal)
        a, b = nominal[:, :modes], nominal[:, modes:]
        hamiltonian = np.block([[a, b @ np.linalg.solve(cost[modes:, modes:], b.T)], [cost[:modes, :modes], -a.T]])
        speeds = np.abs(np.linalg.eigvals(hamiltonian))
        # An odd factor keeps the pole off the eigenvalues of small textbook systems.
        self._pole = 1.1372 * float(np.sqrt(speeds.max() * max(speeds.min(), 1e-4 * speeds.max()))) or 1.0

    def gain(self, matrices: Array) -> Array:
        modes = len(matrices)
        arguments = matrices[:, :modes].copy(), matrices[:, modes:].copy(), self.cost, self.discount
        with np.errstate(all="ignore"):
            if self.discrete:
                gain = discrete_gain(*arguments, self.grid.dt, self.grid.second_order)
            else:
                gain = continuous_gain(*arguments, self._pole)
        if not np.isfinite(gain).all():
            raise NumericalError(
                "The Riccati equation has no stabilising solution: the inputs cannot reach an unstable mode. "
                "Raise feedback.discount above its growth rate, or add a control input."
            )
        return gain


@kernel
def continuous_gain(drift: Array, inputs: Array, cost: Array, discount: float, pole: float) -> Array:
    """K of u = K z for dz/dt = drift z + inputs u and the cost integral of exp(-2 discount t) [z, u]' cost [z, u].

    `pole` > 0 is the parameter of the Cayley transform, best near the middle of the closed-loop spectrum.
    """
    n = len(drift)
    identity = np.eye(n)
    a, g, h, by_value, direct = _without_cross_term(drift - discount * identity, inputs, cost)
    shifted = a - pole * identity
    resolvent = _inverse(shifted)
    weighted = h @ resolvent
    coupling = _inverse(shifted.T + weighted @ g)
    value = _doubling(
        identity + 2 * pole * coupling.T,
        2 * pole * (resolvent @ g @ coupling),
        2 * pole * (coupling @ weighted),
    )
    return -(by_value @ value + direct)


@kernel
def discrete_gain(drift: Array, inputs: Array, cost: Array, discount: float, dt: float, second_order: bool) -> Array:
    """K of u = K z held over implicit Euler or (0, 2) Pade steps, with the discounted cost taken after each."""
    n, m = inputs.shape
    identity = np.eye(n)
    half = identity - dt / 2 * drift if second_order else identity
    propagator = _inverse(identity - dt * (drift @ half))
    step = np.eye(n + m)
    step[:n, :n] = propagator
    step[:n, n:] = dt * (propagator @ (half @ inputs))
    stage = step.T @ cost @ step
    decayed = np.exp(-discount * dt) * step[:n]
    a, g, h, _, _ = _without_cross_term(decayed[:, :n].copy(), decayed[:, n:].copy(), stage)
    total = stage + decayed.T @ _doubling(a, g, h) @ decayed
    return -(_inverse(total[n:, n:].copy()) @ total[n:, :n].copy())


@kernel
def _without_cross_term(a: Array, b: Array, cost: Array) -> tuple[Array, Array, Array, Array, Array]:
    """With cost = [[Q, S], [S', R]]: A - B R^-1 S', B R^-1 B', Q - S R^-1 S', R^-1 B' and R^-1 S'."""
    n = len(a)
    weight = _inverse(cost[n:, n:].copy())
    by_value, direct = weight @ b.T, weight @ cost[n:, :n].copy()
    return a - b @ direct, b @ by_value, cost[:n, :n] - cost[:n, n:].copy() @ direct, by_value, direct


@kernel
def _doubling(a: Array, g: Array, h: Array) -> Array:
    """X = H + A' X (I + G X)^-1 A. Each pass squares the closed-loop map, which `a` follows to zero."""
    a, g, h = np.ascontiguousarray(a), np.ascontiguousarray(g), np.ascontiguousarray(h)
    for _ in range(45):
        coupling = g @ h
        for i in range(len(a)):
            coupling[i, i] += 1.0
        damping = _inverse(coupling)
        damped = damping @ a
        h += a.T @ (h @ damped)
        following = a @ damped
        size = np.vdot(following.ravel(), following.ravel())
        if size < 1e-13:
            return h
        if not np.isfinite(size):
            break
        g += a @ (damping @ g) @ a.T
        a = following
    return h * np.nan


@kernel
def _gauss_jordan(matrix: Array) -> Array:
    """The inverse, with partial pivoting. At twenty rows this is four times as fast as a call of LAPACK."""
    n = len(matrix)
    work = matrix.copy()
    pivots = np.empty(n, np.int64)
    row = np.empty(n)
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(work[i, k]) > abs(work[pivot, k]):
                pivot = i
        pivots[k] = pivot
        scale = 1.0 / work[pivot, k]
        for j in range(n):
            row[j] = work[pivot, j] * scale
        row[k] = scale
        if pivot != k:
            for j in range(n):
                work[pivot, j] = work[k, j]
        for i in range(n):
            factor = work[i, k]
            work[i, k] = 0.0
            for j in range(n):
                work[i, j] -= factor * row[j]
        for j in range(n):
            work[k, j] = row[j]
    for k in range(n - 1, -1, -1):
        if pivots[k] != k:
            for i in range(n):
                work[i, k], work[i, pivots[k]] = work[i, pivots[k]], work[i, k]
    return work


def _lapack_inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan


_inverse = _gauss_jordan if COMPILED else _lapack_inverse
