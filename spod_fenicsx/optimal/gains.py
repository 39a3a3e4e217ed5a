"""The backward Riccati pass: time-varying feedback about a trajectory, and the curvature that it leaves."""

from dataclasses import dataclass

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.optimal.model import CoarseModel, Expansion, Law, Model, Trajectory

_SHARES = (1.0, 0.93, 0.8, 0.5, 0.0)
_BREAKDOWN = (
    "The Riccati pass along the trajectory broke down: the control cannot hold the state. "
    "Shorten time.end, raise cost.control_weight or add a control input."
)


@dataclass(frozen=True)
class Gains:
    """du_k = feedback[k] dz_k, (steps, inputs, modes).

    With u_k = v_k + feedback[k] z_k, the coarse model's Hessian of J in v is block diagonal, and
    inverse_curvature (steps, inputs, inputs) holds the inverses of its blocks.
    """

    coarse: CoarseModel
    feedback: Array
    inverse_curvature: Array

    def about(self, trajectory: Trajectory, shift: Array | float = 0.0) -> Law:
        """The law that follows the trajectory, with `shift` added to its controls."""
        return self.following(self.coarse.measure(trajectory.states), trajectory.controls + shift)

    def following(self, z: Array, u: Array) -> Law:
        return lambda k, y: u[k] + self.feedback[k] @ (self.coarse.measure(y) - z[k])

    def transposed(self, k: int, gradient: Array) -> Array:
        return self.coarse.measure_adjoint(gradient @ self.feedback[k])


def design_gains(
    coarse: CoarseModel,
    z: Array,
    u: Array,
    blocked: Array | None = None,
    *,
    second_order: bool = False,
    least_curvature: Array | None = None,
) -> Gains:
    """Gains about states z (steps + 1, modes) and controls u; `blocked` controls get no feedback.

    With `second_order` the pass is Newton's, blended with as much of Gauss-Newton's as makes it convex.
    `least_curvature` (steps, inputs) is a floor for the Hessian's diagonal, which shortens steps towards a bound.
    """
    free = np.ones(u.shape, dtype=bool) if blocked is None else ~blocked
    with np.errstate(over="ignore", invalid="ignore"):
        expansion = coarse.expand(z, u)
        for share in _SHARES if second_order else (0.0,):
            if (result := _riccati_pass(expansion, free, share, least_curvature)) is not None:
                return Gains(coarse, *result)
    raise NumericalError(_BREAKDOWN)


def without_feedback(model: Model, coarse: CoarseModel, trajectory: Trajectory) -> Gains:
    """Zero gains, with the curvature of the control's own cost: plain shooting, for when a coarse model fails."""
    y, (steps, inputs) = trajectory.states[0], trajectory.controls.shape
    slopes = np.array([model.running_cost_gradient(y, u)[1] for u in np.eye(inputs + 1, inputs)])
    if (inverse := _positive_inverse(model.grid.dt * (slopes[:-1] - slopes[-1]))) is None:
        raise NumericalError(_BREAKDOWN)
    return Gains(coarse, np.zeros((steps, inputs, len(coarse.measure(y)))), np.tile(inverse, (steps, 1, 1)))


def _riccati_pass(
    expansion: Expansion, free: Array, second_order_share: float, least_curvature: Array | None
) -> tuple[Array, Array] | None:
    steps, modes, size = expansion.transition.shape
    inputs = size - modes
    feedback = np.empty((steps, inputs, modes))
    inverse_curvature = np.empty((steps, inputs, inputs))
    costate, value = expansion.final
    step_map = np.eye(size)
    pairs = free[:, :, None] & free[:, None, :]
    identity = np.eye(inputs)
    cost_hessian = expansion.cost_hessian + (1 - second_order_share) * expansion.convexity
    for k in reversed(range(steps)):
        step_map[:modes] = expansion.transition[k]
        slope = expansion.cost_gradient[k].copy()
        slope[:modes] += costate
        hessian = cost_hessian.copy()
        hessian[:modes, :modes] += value
        if second_order_share:
            hessian += expansion.curvature(k, second_order_share * slope[:modes])
        hessian = step_map.T @ hessian @ step_map
        slope = slope @ step_map
        if least_curvature is not None:
            hessian[modes:, modes:] += np.diag(np.maximum(least_curvature[k] - hessian.diagonal()[modes:], 0))
        inverse = _positive_inverse(np.where(pairs[k], hessian[modes:, modes:], identity))
        if inverse is None:
            return None
        inverse_curvature[k] = inverse * pairs[k]
        feedback[k] = -inverse_curvature[k] @ hessian[modes:, :modes]
        value = hessian[:modes, :modes] + hessian[:modes, modes:] @ feedback[k]
        value = (value + value.T) / 2
        costate = slope[:modes] + slope[modes:] @ feedback[k]
    return (feedback, inverse_curvature) if np.isfinite(feedback).all() else None


def _positive_inverse(matrix: Array) -> Array | None:
    if len(matrix) == 1:
        return 1 / matrix if matrix[0, 0] > 0 else None
    if len(matrix) == 2:
        (a, b), (_, c) = matrix.tolist()
        determinant = a * c - b * b
        return np.array([[c, -b], [-b, a]]) / determinant if a > 0 and 0 < determinant < np.inf else None
    if not np.isfinite(matrix).all():
        return None
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / values) @ vectors.T if values[0] > 0 else None
