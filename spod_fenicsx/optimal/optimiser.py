"""Optimal control by shooting under feedback.

The unknowns are v_k in u_k = clip(v_k + K_k z_k), with gains K_k from a Riccati pass on a small coarse model.
The feedback keeps both sweeps stable when the model is not, and makes the coarse model's Hessian block diagonal.
Gradients are the exact adjoint's, and L-BFGS learns what the coarse model misses. A model that is its own coarse
model gets differential dynamic programming: Mayne, Int. J. Control 3 (1966).
"""

import logging
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.optimal.gains import Gains
from spod_fenicsx.optimal.model import Bounds, Model, Trajectory
from spod_fenicsx.optimal.search import Search, UnresolvedError
from spod_fenicsx.optimal.sweeps import as_state
from spod_fenicsx.threads import one_thread

logger = logging.getLogger(__name__)

_NARROWINGS = 6
# After so many iterations without progress the sweeps become more accurate. The third time is the last.
_PATIENCE, _SHARPENINGS = 8, 2
# Progress is a fall of the cost by this share, or by all that a step predicts.
_PROGRESS = 1e-3
# What a hasty caller waits for: an iteration that wins these shares of the cost.
_WHOLE_PLAN, _FIRST_STEP = 0.05, 5e-4


@dataclass(frozen=True)
class Optimum:
    """A local minimum, with the gains that hold the model on it.

    gradient_norm is the Euclidean norm of dJ/dv over the controls that no bound blocks. `stake` is what the
    tolerance was relative to. `limits` is None, or the narrower bounds within which this is the minimum: a stronger
    control lowers the cost only by driving the state beyond what the mesh and the time step resolve.
    """

    trajectory: Trajectory
    gains: Gains
    iterations: int
    gradient_norm: float
    stake: float = np.nan
    limits: Bounds | None = None

    @property
    def cost(self) -> float:
        return self.trajectory.cost

    def __repr__(self) -> str:
        return f"<Optimum: cost {self.cost:.8g}, {self.iterations} iteration(s), gradient {self.gradient_norm:.1e}>"


@one_thread()
def optimize(
    model: Model,
    y0: Array,
    *,
    steps: int | None = None,
    start: Trajectory | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 300,
    monitor: Callable[[int, float, float], None] | None = None,
    uncontrolled: float | None = None,
) -> Optimum:
    """Minimise J over the controls, until the decrease that a Newton step predicts is below tolerance * J.

    Of a cost like a drag, control changes only a small part, and the tolerance is relative to that.
    Given the cost of the `uncontrolled` run, it is relative to the gain over that run.

    `monitor(iteration, cost, predicted relative decrease)` sees each iteration. Raises NumericalError
    rather than return a point that has not converged, or whose cost an accurate run does not reproduce.
    """
    model.bounds.require_inputs()
    start = start or cheapest_start(model, as_state(model, y0), model.grid.steps if steps is None else steps)
    narrowed, controls = model, start.controls
    for remaining in reversed(range(_NARROWINGS)):
        search = Search(narrowed, start, uncontrolled, remember=True)
        try:
            optimum = _descend(search, tolerance, max_iterations, monitor)
            break
        except UnresolvedError as error:
            if search.exact or not remaining:
                raise NumericalError(str(error)) from error
        # Half as far from the start as the descent went.
        reach = np.abs(search.trajectory.controls - controls).max(axis=0) / 2
        limits = (model.bounds.clip(u) for u in (controls.min(axis=0) - reach, controls.max(axis=0) + reach))
        narrowed = copy(model)
        narrowed.bounds = Bounds(*limits)  # type: ignore[misc]
    if narrowed is model:
        return optimum
    logger.warning(
        "A stronger control drives the state beyond what the mesh and time step resolve, so this is the optimum "
        "between %s and %s. Refine the mesh for a better one.",
        *(np.array2string(limit, precision=3) for limit in vars(narrowed.bounds).values()),
    )
    return replace(optimum, limits=narrowed.bounds)


def cheapest_start(model: Model, y0: Array, steps: int) -> Trajectory:
    if (start := min(model.starts(y0, steps), key=lambda trajectory: trajectory.cost, default=None)) is None:
        raise NumericalError(
            "Optimal control found no starting run that stays finite. Raise time.steps or shorten time.end."
        )
    return start


@one_thread()
def improve(
    model: Model, start: Trajectory, iterations: int, tolerance: float, *, hasty: bool = False
) -> tuple[Trajectory, Gains, bool]:
    """A run that is no dearer than `start`, its gains, and whether it has converged within so many iterations.

    This serves predictive control, whose stability needs each plan to improve on the last, and no optimum: Scokaert,
    Mayne and Rawlings, IEEE Trans. Automat. Control 44 (1999). A `hasty` caller comes back in the next time step, so
    it waits only while iterations change the whole plan or its first control much.
    """
    search = Search(model, start, None)
    for _ in range(iterations):
        direction = search.direction()
        if search.decrement * search.surprise <= tolerance:
            return search.trajectory, search.gains, True
        before, scale = search.trajectory, search.scale
        search.move(direction)
        change = search.trajectory.controls[0] - before.controls[0]
        first = change @ np.linalg.pinv(search.gains.inverse_curvature[0]) @ change / 2
        if hasty and before.cost - search.trajectory.cost < _WHOLE_PLAN * scale and first < _FIRST_STEP * scale:
            break
    return search.trajectory, search.gains, False


def _descend(
    search: Search, tolerance: float, max_iterations: int, monitor: Callable[[int, float, float], None] | None
) -> Optimum:
    lowest, nearest, idle, sharpenings = np.inf, np.inf, 0, 0
    for iteration in range(max_iterations + 1):
        if idle == _PATIENCE:
            if sharpenings == _SHARPENINGS:
                raise NumericalError(
                    f"Optimal control stalled after {iteration} iterations at the cost {search.trajectory.cost:.6g}: "
                    f"its steps no longer lower it, though a relative decrease of about {nearest:.0e} is predicted. "
                    "Raise solver.tolerance above that, or shorten time.end."
                )
            search.sharpen()
            lowest, idle, sharpenings = search.trajectory.cost, 0, sharpenings + 1
        direction = search.direction()
        # Near the optimum the cost's fall is lost in the sweeps' errors, and the decrement shows the progress.
        cost, idle = search.trajectory.cost, idle + 1
        if cost < lowest - min(search.decrement, _PROGRESS) * search.scale:
            lowest, idle = cost, 0
        if search.decrement < nearest / 2:
            nearest, idle = search.decrement, 0
        if monitor is not None:
            monitor(iteration, search.trajectory.cost, search.decrement)
        allowed = tolerance * search.stake / search.scale
        if not search.decrement * search.surprise <= allowed:
            search.move(direction)
        elif (trajectory := search.verified(allowed)) is not None:
            slope = float(np.linalg.norm(search.gradient))
            return Optimum(trajectory, search.state_feedback(), iteration, slope, search.stake)
    raise NumericalError(
        f"Optimal control did not converge in {max_iterations} iterations (cost {search.trajectory.cost:.6g}, "
        f"relative decrease left about {search.decrement:.1e}). Raise solver.max_iterations or solver.tolerance."
    )
