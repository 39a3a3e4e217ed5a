"""Regulator gains from algebraic Riccati equations, verified by their residual and their closed loop.

The fast method is the structure-preserving doubling algorithm: Chu, Fan, Lin and Wang, Int. J. Control 77 (2004),
and for continuous time Chu, Fan and Lin, Linear Algebra Appl. 396 (2005). It needs a cost that sees every unstable
mode, and loses digits on ill-conditioned problems. SciPy's generalised Schur method then takes over, and
Newton's method restores the digits that it loses: Kleinman, IEEE Trans. Automat. Control 13 (1968).
Only the loops are compiled: the rest would triple numba's time for little gain.
"""

import warnings
from contextlib import suppress
from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import COMPILED, kernel
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.optimal.model import TimeGrid

# The residual that a solution may leave, relative to the terms of its equation.
_RESIDUAL = 1e-6
# A map that has not decayed after 2^45 steps counts as unstable.
_DOUBLINGS = 45
_NEWTON_STEPS = 6


class RiccatiDesign:
    """Gains of one linear-quadratic design for matrices [A, B] (modes, modes + inputs) near `nominal`.

    For dz/dt = A z + B u, the cost is the integral of exp(-2 discount t) [z, u]' cost [z, u]. A discrete design
    holds u over the grid's steps, and takes the cost after each.
    """

    # The mean Jacobian on the ray to a state factorises any nonlinearity; these Gauss points give it up to degree four.
    RAY = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)

    def __init__(self, nominal: Array, cost: Array, grid: TimeGrid, discrete: bool, discount: float) -> None:
        self._nominal, self.cost = nominal, np.ascontiguousarray(cost)
        self.grid, self.discrete, self.discount = grid, discrete, float(discount)

    def gain(self, matrices: Array) -> Array:
        """K (inputs, modes) of u = K z. It stabilises the discounted system, or a NumericalError is raised."""
        return self.solve(matrices)[0]

    def solve(self, matrices: Array) -> tuple[Array, Array]:
        """The gain, and the solution X. The cost to go is z' X z, or dt z' X z in a discrete design."""
        modes = len(matrices)
        a, b, cost = (
            matrices[:, :modes].astype(float, order="C"),
            matrices[:, modes:].astype(float, order="C"),
            self.cost,
        )
        with np.errstate(all="ignore"):
            if self.discrete:
                a, b, cost = _discretised(a, b, cost, self.discount, self.grid.dt, self.grid.second_order)
                gain, value, verified = _discrete_doubling(a, b, cost)
            else:
                a.flat[:: modes + 1] -= self.discount
                gain, value, verified = _continuous_doubling(a, b, cost, self._pole)
            return (gain, value) if verified else _schur(a, b, cost, self.discrete)

    @cached_property
    def _pole(self) -> float:
        """The parameter of the Cayley transform, best near the middle of the closed-loop spectrum."""
        modes, cost = len(self._nominal), self.cost
        a, b = self._nominal[:, :modes], self._nominal[:, modes:]
        hamiltonian = np.block([[a, b @ np.linalg.solve(cost[modes:, modes:], b.T)], [cost[:modes, :modes], -a.T]])
        speeds = np.abs(np.linalg.eigvals(hamiltonian))
        # An odd factor keeps the pole off the eigenvalues of small textbook systems.
        return 1.1372 * float(np.sqrt(speeds.max() * max(speeds.min(), 1e-4 * speeds.max()))) or 1.0


def _schur(a: Array, b: Array, cost: Array, discrete: bool) -> tuple[Array, Array]:
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise NumericalError("The matrices of the Riccati equation are not finite. Check the state, or change dt.")
    try:
        from scipy.linalg import (
            solve_continuous_are,
            solve_continuous_lyapunov,
            solve_discrete_are,
            solve_discrete_lyapunov,
        )
    except ImportError:
        raise NumericalError(
            "Doubling found no stabilising solution of the Riccati equation. Install scipy for the Schur method."
        ) from None
    n, cost = len(a), (cost + cost.T) / 2
    solve = solve_discrete_are if discrete else solve_continuous_are
    for balanced in (True, False):
        with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
            value = np.ascontiguousarray(solve(a, b, cost[:n, :n], cost[n:, n:], s=cost[:n, n:], balanced=balanced))
            for _ in range(_NEWTON_STEPS):
                gain, closed, solved = (_discrete_gain if discrete else _continuous_gain)(a, b, cost, value)
                if not _growth(np.linalg.eigvals(closed), discrete).max() < 0:
                    break
                if solved:
                    return gain, value
                # The cost to go of a stabilising gain is Newton's next solution.
                stage = _stage_cost(cost, gain)
                value = (
                    solve_discrete_lyapunov(closed.T, stage)
                    if discrete
                    else solve_continuous_lyapunov(closed.T, -stage)
                )
                value = (value + value.T) / 2
    if _misses_unstable_mode(a, b, discrete):
        raise NumericalError(
            "The Riccati equation has no stabilising solution: the inputs cannot reach an unstable mode. "
            "Raise feedback.discount above its growth rate, or add a control input."
        )
    raise NumericalError(
        "No stabilising solution of the Riccati equation passed its checks: the cost ignores an undamped mode, "
        "or the problem is too ill-conditioned. Raise feedback.discount, weigh every state, or rescale the states."
    )


def _growth(poles: Array, discrete: bool) -> Array:
    return np.abs(poles) - 1 if discrete else poles.real


def _misses_unstable_mode(a: Array, b: Array, discrete: bool) -> bool:
    """Hautus's rank test, on the ten fastest modes that do not decay."""
    poles = np.linalg.eigvals(a)
    growth = _growth(poles, discrete)
    for index in np.argsort(-growth)[: min(10, np.sum(growth > -1e-12))]:
        values = np.linalg.svd(np.hstack([a - poles[index] * np.eye(len(a)), b]), compute_uv=False)
        if values[-1] <= 1e-8 * values[0]:
            return True
    return False


def _discretised(
    drift: Array, inputs: Array, cost: Array, discount: float, dt: float, second_order: bool
) -> tuple[Array, Array, Array]:
    """The discounted A and B, and the stage cost, of an implicit Euler or (0, 2) Pade step."""
    n, m = inputs.shape
    identity = np.eye(n)
    half = identity - dt / 2 * drift if second_order else identity
    propagator = _inverse(identity - dt * (drift @ half))
    step = np.eye(n + m)
    step[:n, :n] = propagator
    step[:n, n:] = dt * (propagator @ (half @ inputs))
    decayed = np.exp(-discount * dt) * step[:n]
    return decayed[:, :n], decayed[:, n:], step.T @ cost @ step


def _continuous_doubling(drift: Array, inputs: Array, cost: Array, pole: float) -> tuple[Array, Array, bool]:
    """The gain, the solution, and whether they passed both checks."""
    identity = np.eye(len(drift))
    a, g, h = _without_cross_term(drift, inputs, cost)
    shifted = a - pole * identity
    resolvent = _inverse(shifted)
    weighted = h @ resolvent
    coupling = _inverse(weighted @ g + shifted.T)
    value = _doubling(
        identity + 2 * pole * coupling.T.copy(),
        2 * pole * (resolvent @ g @ coupling),
        2 * pole * (coupling @ weighted),
    )
    gain, closed, solved = _continuous_gain(drift, inputs, cost, value)
    return gain, value, solved and _decays(identity + 2 * pole * _inverse(closed - pole * identity))


def _discrete_doubling(drift: Array, inputs: Array, cost: Array) -> tuple[Array, Array, bool]:
    a, g, h = _without_cross_term(drift, inputs, cost)
    value = _doubling(a, g, h)
    gain, closed, solved = _discrete_gain(drift, inputs, cost, value)
    return gain, value, solved and _decays(closed)


def _continuous_gain(a: Array, b: Array, cost: Array, value: Array) -> tuple[Array, Array, bool]:
    """K, the closed loop C = A + B K, and whether C' X + X C + [I; K]' cost [I; K] = 0."""
    n = len(a)
    gain = -(_inverse(cost[n:, n:].copy()) @ (b.T @ value + cost[n:, :n]))
    closed = a + b @ gain
    change = value @ closed
    return gain, closed, _balances(change, change.T, _stage_cost(cost, gain), cost)


def _discrete_gain(a: Array, b: Array, cost: Array, value: Array) -> tuple[Array, Array, bool]:
    """K, the closed loop C = A + B K, and whether C' X C - X + [I; K]' cost [I; K] = 0."""
    n = len(a)
    weighted = b.T @ value
    gain = -(_inverse(cost[n:, n:] + weighted @ b) @ (weighted @ a + cost[n:, :n]))
    closed = a + b @ gain
    return gain, closed, _balances(closed.T @ (value @ closed), -value, _stage_cost(cost, gain), cost)


def _stage_cost(cost: Array, gain: Array) -> Array:
    n = gain.shape[1]
    closed = cost[:, :n] + cost[:, n:] @ gain
    return closed[:n] + gain.T @ closed[n:]


def _balances(first: Array, second: Array, third: Array, cost: Array) -> bool:
    """Whether three terms sum to zero. False if any is not finite."""
    residual = first + second + third
    scale = float(np.vdot(first, first) + np.vdot(second, second) + np.vdot(third, third))
    scale += 1e-16 * float(np.vdot(cost, cost))  # where the control cancels the whole cost, all are rounding
    return bool(np.vdot(residual, residual) <= _RESIDUAL**2 * scale < np.inf)


@kernel
def _decays(step: Array) -> bool:
    """Whether the spectral radius is below one, as it is exactly if some power has a norm below one."""
    for _ in range(_DOUBLINGS):
        size = np.vdot(step.ravel(), step.ravel())
        if not 0.5 < size < np.inf:
            return bool(size <= 0.5)
        step = step @ step
    return False


def _without_cross_term(a: Array, b: Array, cost: Array) -> tuple[Array, Array, Array]:
    """With cost = [[Q, S], [S', R]]: A - B R^-1 S', B R^-1 B' and Q - S R^-1 S'."""
    n = len(a)
    weight = _inverse(cost[n:, n:].copy())
    by_value, direct = weight @ b.T, weight @ cost[n:, :n]
    return a - b @ direct, b @ by_value, cost[:n, :n] - cost[:n, n:] @ direct


@kernel
def _doubling(a: Array, g: Array, h: Array) -> Array:
    """X = H + A' X (I + G X)^-1 A. Each pass squares the closed-loop map, which `a` follows to zero."""
    for _ in range(_DOUBLINGS):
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
