"""The best steady state of a reduced system, and the cost to go near it."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.laws.riccati import RiccatiDesign
from spod_fenicsx.optimal.model import TerminalCost, TimeGrid
from spod_fenicsx.reduced.system import ReducedSystem

# A discount lets the Riccati equation overlook modes that the control barely reaches. It grows until there is a gain.
_DISCOUNT_STEPS = (1, 4, 16, 64)
# A mode is neutral if it changes by less than this share in a horizon.
_NEUTRAL = 0.1


@dataclass(frozen=True)
class Target:
    """A steady state z with its control u, running cost and multiplier: dL/dz + multiplier' df/dz = 0."""

    z: Array
    u: Array
    cost: float
    multiplier: Array


def origin(system: ReducedSystem) -> Target:
    z, u = np.zeros(system.modes), np.zeros(system.bounds.inputs)
    return Target(z, u, system.running_cost(z, u), z)


def best_steady_state(system: ReducedSystem, z: Array, u: Array) -> Target:
    """The local minimum of the running cost subject to f(z, u) = 0 and the bounds."""
    if _is_neutral(system, z, u) and (found := _by_lagrange(system, z, u)) is not None:
        return found
    return _by_control(system, z, u)


def _is_neutral(system: ReducedSystem, z: Array, u: Array) -> bool:
    """Whether a mode hardly moves in a horizon, as a conserved mean or a shift of a periodic pattern does.

    The control then does not determine the steady state, and the model's small errors may leave it without one.
    """
    rates = np.linalg.eigvals(np.nan_to_num(system.linearise(z, u)[1][:, : system.modes]))
    return bool(np.abs(rates).min() * system.grid.dt * system.grid.steps < _NEUTRAL)


def _by_lagrange(system: ReducedSystem, z: Array, u: Array) -> Target | None:
    """By Gauss-Newton steps in z, u and the multiplier together. None if they fail, or end beyond the bounds."""
    modes, hessian = system.modes, _convex((system.cost + system.cost.T)[1:, 1:], system.modes)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(50):
            (f, jacobian), slope = system.linearise(z, u), np.concatenate(system.running_cost_gradient(z, u))
            matrix = np.block([[hessian, jacobian.T], [jacobian, np.zeros((modes, modes))]])
            step, multiplier = np.split(np.linalg.solve(matrix, -np.concatenate([slope, f])), [len(slope)])
            z, u = z + step[:modes], u + step[modes:]
            if np.linalg.norm(step[:modes]) <= 1e-9 * system.size:
                within = np.array_equal(system.bounds.clip(u), u)
                return Target(z, u, system.running_cost(z, u), multiplier) if within else None
    return None


def _by_control(system: ReducedSystem, z: Array, u: Array) -> Target:
    """By Newton's method in u, along the steady states."""
    modes, bounds = system.modes, system.bounds
    z = _steady(system, z, u) if (near := _newton(system, z, u)) is None else near
    for _ in range(50):
        cost, jacobian = system.running_cost(z, u), system.linearise(z, u)[1]
        by_state, by_control = system.running_cost_gradient(z, u)
        inverse = np.linalg.pinv(jacobian[:, :modes], rcond=1e-12)
        target = Target(z, u, cost, -by_state @ inverse)
        tangent = np.vstack([-inverse @ jacobian[:, modes:], np.eye(len(u))])
        gradient = by_control + target.multiplier @ jacobian[:, modes:]
        free = ~bounds.blocking(u, gradient)
        step = np.zeros_like(u)
        hessian = (tangent.T @ _lagrangian_hessian(system, target) @ tangent)[np.ix_(free, free)]
        step[free] = -np.linalg.solve(_convex(hessian), gradient[free])
        if -gradient @ step <= 1e-12 * abs(cost):
            return target
        for length in 0.5 ** np.arange(20):
            trial = bounds.clip(u + length * step)
            moved = _newton(system, z + tangent[:modes] @ (trial - u), trial)
            if moved is not None and system.running_cost(moved, trial) < cost:
                z, u = moved, trial
                break
        else:
            return target  # a fold, or rounding: no neighbouring steady state is cheaper
    raise NumericalError("The search for the best steady state did not converge. Bound the control.")


def cost_to_go(system: ReducedSystem, target: Target, discount: float) -> tuple[TerminalCost, Array]:
    """V(z) = multiplier . d + d' P d with d = z - z*, and the LQR gain (inputs, modes) whose cost P is.

    The linear term makes the target stationary where the running cost itself is not (Amrit, Rawlings and Angeli,
    Economic optimization using model predictive control with a terminal cost, 2011). P belongs to the Hessian
    of the Lagrangian, with its eigenvalues made positive.
    """
    jacobian = system.linearise(target.z, target.u)[1]
    gain, value = discounted_riccati(jacobian, convex_weights(system, target), system.grid, discount)
    return TerminalCost(target.z, target.multiplier, 2 * system.grid.dt * value), gain


def convex_weights(system: ReducedSystem, target: Target) -> Array:
    """W, for a running cost d' W d in the distance d of (z, u) from the target."""
    return _convex(_lagrangian_hessian(system, target), system.modes) / 2


def discounted_riccati(jacobian: Array, weights: Array, grid: TimeGrid, discount: float) -> tuple[Array, Array]:
    """The gain and the solution of the discrete design, at the first multiple of the discount that has one."""
    for rate in discount * np.array(_DISCOUNT_STEPS):
        try:
            gain, value = RiccatiDesign(jacobian, weights, grid, True, rate).solve(jacobian)
        except NumericalError as error:
            failure = error
        else:
            return gain, (value + value.T) / 2
    raise failure


def _lagrangian_hessian(system: ReducedSystem, target: Target) -> Array:
    """Of L + multiplier . f in (z, u); an interpolated term's curvature is left out."""
    half = system.cost
    if target.multiplier.any() and not system.is_linear:
        half = half + np.tensordot(target.multiplier, system.dynamics, 1)
    return (half + half.T)[1:, 1:]


def _convex(matrix: Array, modes: int = 0) -> Array:
    """The symmetric matrix with each eigenvalue replaced by its magnitude, judged on a unit diagonal.

    Its first `modes` rows belong to the state, which has other units than the control.
    """
    parts = np.split(np.sqrt(np.abs(matrix.diagonal())), [modes])
    unknown = 1e-6 * max(part.max(initial=0.0) for part in parts) or 1.0
    scale = np.concatenate([np.maximum(part, 1e-6 * part.max(initial=0.0) or unknown) for part in parts])
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    vectors = vectors * scale[:, None]
    return (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T


def _newton(system: ReducedSystem, z: Array, u: Array) -> Array | None:
    """The steady state near z: an implicit step of infinite length."""
    with suppress(NumericalError), np.errstate(all="ignore"):
        return system.step(0.0, z, u, z, 0.0)
    return None


def _steady(system: ReducedSystem, z: Array, u: Array) -> Array:
    with np.errstate(all="ignore"):
        return system.steady_state(u, z)
