"""The backward Riccati pass: time-varying feedback about a trajectory, and the curvature that it leaves."""

from dataclasses import dataclass, replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.optimal.box import box_minimum, invert_free
from spod_fenicsx.optimal.model import Bounds, CoarseModel, Expansion, Law, Model, Trajectory

_SHARES = (1.0, 0.93, 0.8, 0.5, 0.0)
_BREAKDOWN = (
    "The Riccati pass along the trajectory broke down: the control cannot hold the state. "
    "Shorten time.end, raise cost.control_weight or add a control input."
)


@dataclass(frozen=True)
class Gains:
    """du_k = feedback[k] dz_k, (steps, inputs, modes).

    With u_k = v_k + feedback[k] z_k, the coarse model's Hessian of J in v is block diagonal, and
    inverse_curvature (steps, inputs, inputs) holds the inverses of its blocks. A cost on the control's rate keeps it
    so only if du_k also gains memory[k] du_k-1, (steps, inputs, inputs).
    """

    coarse: CoarseModel
    feedback: Array
    inverse_curvature: Array
    newton_share: float = 0.0
    memory: Array | None = None

    def about(self, trajectory: Trajectory, shift: Array | float = 0.0, bounds: Bounds | None = None) -> Law:
        """The law that follows the trajectory, with `shift` added to its controls. A `memory` needs the bounds."""
        law = self.following(self.coarse.measure(trajectory.states), trajectory.controls + shift)
        if (memory := self.memory) is None or bounds is None:
            return law
        changes = np.zeros_like(trajectory.controls)

        def remembering(k: int, y: Array) -> Array:
            u = bounds.clip(law(k, y) + memory[k] @ changes[k - 1])  # memory[0] is zero
            changes[k] = u - trajectory.controls[k]
            return u

        return remembering

    def following(self, z: Array, u: Array) -> Law:
        return lambda k, y: u[k] + self.feedback[k] @ (self.coarse.measure(y) - z[k])

    @property
    def bolder_share(self) -> float:
        """The share of Newton's pass to try next. Far from a minimum, starting with all of it wastes passes."""
        return _SHARES[max(0, _SHARES.index(self.newton_share) - 2)]

    def transposed(self, k: int, gradient: Array) -> Array:
        return self.coarse.measure_adjoint(gradient @ self.feedback[k])


@dataclass(frozen=True)
class StepProblem:
    """A step du from a trajectory lies within lower <= du <= upper, and changes J to first order by
    sum_k by_state[k] . dz_k + by_control[k] . du_k. Each array has a row for each time step."""

    by_state: Array
    by_control: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Step:
    """du_k = shift[k] + feedback[k] dz_k, with the `decrease` of J that the coarse model predicts."""

    gains: Gains
    shift: Array
    free: Array
    decrease: float


def design_gains(
    coarse: CoarseModel,
    z: Array,
    u: Array,
    blocked: Array | None = None,
    *,
    newton_share: float = 0.0,
    remember: bool = False,
) -> Gains:
    """Gains about states z (steps + 1, modes) and controls u; `blocked` controls get no feedback.

    The pass is Gauss-Newton's, blended with as much of Newton's as leaves it convex, up to `newton_share`.
    Only gains that `remember` get a memory, if the control's rate has a cost.
    """
    free = np.ones(u.shape, dtype=bool) if blocked is None else ~blocked
    return _convex_pass(coarse, z, u, free, newton_share, remember).gains


def bounded_step(
    coarse: CoarseModel, z: Array, u: Array, problem: StepProblem, newton_share: float, remember: bool
) -> Step:
    """The pass that decides in each time step which controls end on a bound.

    Source: Tassa, Mansard and Todorov, Control-limited differential dynamic programming (2014).
    """
    return _convex_pass(coarse, z, u, problem, newton_share, remember)


def _convex_pass(
    coarse: CoarseModel, z: Array, u: Array, freedom: Array | StepProblem, most: float, remember: bool
) -> Step:
    with np.errstate(over="ignore", invalid="ignore"):
        expansion = coarse.expand(z, u)
        modes, changes = z.shape[1], None
        if expansion.smoothing and remember:
            expansion, changes = _with_previous_control(expansion), np.diff(u, axis=0, prepend=u[:1])
            if isinstance(freedom, StepProblem):
                freedom = replace(freedom, by_state=np.hstack([freedom.by_state, 0 * u]))
        elif expansion.smoothing:
            # The curvature along the slowest wave that matters, of a dozen steps.
            added = np.diag(np.repeat([0, expansion.smoothing / 4], [modes, u.shape[1]]))
            expansion = replace(expansion, cost_hessian=expansion.cost_hessian + added)
        for share in (share for share in _SHARES if share <= most):
            if (step := _riccati_pass(coarse, expansion, freedom, share, changes)) is None:
                continue
            if changes is None:
                return step
            feedback, memory = np.split(step.gains.feedback, [modes], axis=2)
            return replace(step, gains=replace(step.gains, feedback=feedback, memory=memory))
    raise NumericalError(_BREAKDOWN)


def _with_previous_control(expansion: Expansion) -> Expansion:
    """The same expansion, for the state [z, u of the step before]."""
    steps, modes, size = expansion.transition.shape
    inputs = size - modes
    old = np.r_[:modes, size : size + inputs]

    def padded(matrix: Array | float) -> Array:
        result = np.zeros((size + inputs,) * 2)
        result[np.ix_(old, old)] = matrix
        return result

    transition, gradient = np.zeros((steps, size, size + inputs)), np.zeros((steps, size + inputs))
    transition[:, :modes, old], transition[:, modes:, size:] = expansion.transition, np.eye(inputs)
    gradient[:, old] = expansion.cost_gradient
    return Expansion(
        transition,
        gradient,
        padded(expansion.cost_hessian),
        lambda k, costate: padded(expansion.curvature(k, costate[:modes])),
        (np.pad(expansion.final[0], (0, inputs)), np.pad(expansion.final[1], (0, inputs))),
        padded(expansion.convexity),
        expansion.smoothing,
    )


def without_feedback(model: Model, coarse: CoarseModel, trajectory: Trajectory) -> Gains:
    """Zero gains, with the curvature of the control's own cost: plain shooting, for when a coarse model fails."""
    y, (steps, inputs) = trajectory.states[0], trajectory.controls.shape
    slopes = np.array([model.running_cost_gradient(y, u)[1] for u in np.eye(inputs + 1, inputs)])
    inverse = np.empty((inputs, inputs))
    if not invert_free(model.grid.dt * (slopes[:-1] - slopes[-1]), np.ones(inputs, dtype=bool), inverse):
        raise NumericalError(_BREAKDOWN)
    return Gains(coarse, np.zeros((steps, inputs, len(coarse.measure(y)))), np.tile(inverse, (steps, 1, 1)))


def _riccati_pass(
    coarse: CoarseModel,
    expansion: Expansion,
    freedom: Array | StepProblem,
    second_order_share: float,
    changes: Array | None,
) -> Step | None:
    """`freedom` marks the free controls, or is the problem whose solution does.

    With the `changes` of the control from step to step, the state ends in the control of the step before.
    """
    steps, modes, size = expansion.transition.shape
    inputs = size - modes
    feedback = np.empty((steps, inputs, modes))
    inverse_curvature = np.empty((steps, inputs, inputs))
    shift, decrease, pull = np.zeros((steps, inputs)), 0.0, np.zeros(modes)
    free = np.empty((steps, inputs), dtype=bool) if isinstance(freedom, StepProblem) else freedom
    costate, value = expansion.final
    step_map = np.eye(size)
    cost_hessian = expansion.cost_hessian + (1 - second_order_share) * expansion.convexity
    difference = np.hstack([-np.eye(inputs), np.eye(inputs)])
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
        if changes is not None and k:
            hessian[-2 * inputs :, -2 * inputs :] += expansion.smoothing * difference.T @ difference
            slope[-2 * inputs :] += expansion.smoothing * changes[k] @ difference
        own, mixed = hessian[modes:, modes:].copy(), hessian[modes:, :modes]
        if isinstance(freedom, StepProblem):
            # The step follows the exact gradient; the coarse model's own `slope` only serves its curvature.
            pulled = pull @ step_map[:modes]
            by_control = pulled[modes:] + freedom.by_control[k]
            limits = freedom.lower[k], freedom.upper[k]
            if not box_minimum(own, by_control, *limits, shift[k], free[k], inverse_curvature[k]):
                return None
            pull = pulled[:modes] + freedom.by_state[k] + shift[k] @ mixed
            decrease -= shift[k] @ (by_control + own @ shift[k] / 2)
        elif not invert_free(own, free[k], inverse_curvature[k]):
            return None
        feedback[k] = -inverse_curvature[k] @ mixed
        value = hessian[:modes, :modes] + mixed.T @ feedback[k]
        value = (value + value.T) / 2
        costate = slope[:modes] + slope[modes:] @ feedback[k]
    if not (np.isfinite(feedback).all() and np.isfinite(decrease)):
        return None
    return Step(Gains(coarse, feedback, inverse_curvature, second_order_share), shift, free, float(decrease))
