"""The forward and the adjoint sweep through time."""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np

from spod_fenicsx.arrays import Array, as_vector
from spod_fenicsx.compiled import kernel
from spod_fenicsx.errors import DivergenceError, InputError, NumericalError
from spod_fenicsx.optimal.checkpoints import release
from spod_fenicsx.optimal.model import FULL_ACCURACY, Law, Model, Trajectory
from spod_fenicsx.threads import one_thread

HIGHEST_ORDER = 6
# For each count of values, the latest last: row j gives their j-th backward difference.
_DIFFERENCES = [
    np.array([[(-1.0) ** i * comb(j, i) for i in reversed(range(count))] for j in range(count)])
    for count in range(HIGHEST_ORDER + 2)
]


def extrapolated(history: Array) -> Array:
    """The next row of history (count, size), by Newton's backward series, cut at its smallest term."""
    if len(history) < 3:
        return 2 * history[-1] - history[0]
    return _series(_DIFFERENCES[len(history)], np.ascontiguousarray(history))


@kernel
def _series(weights: Array, history: Array) -> Array:
    differences = np.dot(weights, history)
    # Each term is the error that the series before it made in the latest step.
    terms, least, chosen = 1, np.inf, np.zeros(len(history))
    for j in range(1, len(history)):
        size = np.dot(differences[j], differences[j])
        if size < least:
            terms, least = j + (j == len(history) - 1 and size < 0.25 * least), size
    for j in range(terms):
        chosen[j] = 1.0
    return np.dot(chosen, differences)


def difference(model: Model, states: Array | list[Array], k: int) -> tuple[float, Array]:
    """In step k, dy/dt = rate (y - past)."""
    rate, weights = model.grid.stencil(k)
    return rate, states[k] if len(weights) == 1 else weights[0] * states[k] + weights[1] * states[k - 1]


def advance(
    model: Model, states: Array | list[Array], k: int, u: Array, guess: Array, accuracy: float = FULL_ACCURACY
) -> Array:
    """The state after step k, from states[k] and as many earlier ones as the scheme needs."""
    rate, past = difference(model, states, k)
    try:
        return model.step(rate, past, u, guess, accuracy)
    except NumericalError:
        # A strong control can put the solution beyond Newton's reach; shorter steps lead the way to it.
        guess = states[k]
        for shortening in (16, 8, 4, 2, 1.4, 1):
            guess = model.step(shortening * rate, past, u, guess, accuracy)
        return guess


def step_cost(model: Model, y: Array, u: Array, previous: Array) -> float:
    """The running cost of the step under u that ended in y, with the penalty on the control's rate."""
    cost = model.running_cost(y, u)
    if model.rate_weight:
        rate = (u - previous) / model.grid.dt
        cost += model.rate_weight * float(rate @ rate)
    return cost


def rate_gradient(weight: float, dt: float, controls: Array) -> Array:
    """dJ/du (steps, inputs) of that penalty."""
    return -2 * weight / dt * np.diff(controls, 2, axis=0, prepend=controls[:1], append=controls[-1:])


def as_state(model: Model, y: Array) -> Array:
    """The vector y, if it is a state of this model or one number for all its entries."""
    y, size = as_vector(y), model.allocate(0).shape[1]
    if y.size > 1 and (y.size, y.shape[-1]) != (size, size):
        raise InputError(
            f"This system's state has {size} entries, and the start has the shape {y.shape}. A reduced model starts "
            "from z = model.measure(y, mu), and the full model from y = model.reconstruct(z, mu=mu)."
        )
    return y


@one_thread()
def simulate(
    model: Model,
    y0: Array,
    law: Law | None = None,
    *,
    steps: int | None = None,
    near: Trajectory | None = None,
    accuracy: float = FULL_ACCURACY,
    ceiling: float = np.inf,
    peak: float = np.inf,
    disturbance: Callable[[int, Array], Array] | None = None,
) -> Trajectory:
    """Run from y0 under u_k = clip(law(k, y_k)), or without control; J = dt sum_k L(y_{k+1}, u_k).

    A trajectory `near` the expected one speeds up Newton. `disturbance(k, y)` replaces the state before
    step k. Raises DivergenceError once the cost overflows or passes `ceiling`, or the running cost passes
    `peak`, and a plain NumericalError if a step fails.
    """
    y0 = as_state(model, y0)
    steps = model.grid.steps if steps is None else steps
    states = model.allocate(steps + 1)
    controls = np.zeros((steps, model.bounds.inputs))
    running = np.empty(steps)
    states[0] = y0
    cost = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(steps):
            if disturbance is not None:
                states[k] = disturbance(k, states[k])
            if law is not None:
                controls[k] = model.bounds.clip(law(k, states[k]))
            # The first state may not fit the dynamics.
            recent = slice(max(min(k, 1), k - HIGHEST_ORDER), k + 1)
            if near is not None:
                guess = near.states[k + 1] + extrapolated(states[recent] - near.states[recent])
            else:
                guess = extrapolated(states[recent])
            states[k + 1] = advance(model, states, k, controls[k], guess, accuracy)
            running[k] = step_cost(model, states[k + 1], controls[k], controls[max(k - 1, 0)])
            cost += model.grid.dt * running[k]
            release(states, None if near is None else near.states)
            last = k + 1 == steps
            if last and model.terminal is not None:
                cost += model.terminal(states[-1])
            # While negative terms may still come, the ceiling says nothing.
            too_dear = cost > ceiling and (last or (model.terminal is None and not model.signed_cost))
            if too_dear or not (np.isfinite(cost) and running[k] <= peak):
                raise DivergenceError(
                    f"The run diverged at t = {(k + 1) * model.grid.dt:g}. "
                    "Use a stabilising controller or a shorter time.end."
                )
    return Trajectory(states, controls, running, float(cost))


def replay(model: Model, y0: Array, controls: Array) -> Trajectory:
    """Run from y0 under the given controls (steps, inputs), in open loop."""
    return simulate(model, y0, lambda k, _: controls[k], steps=len(controls))


@dataclass(frozen=True)
class Adjoint:
    """gradient (steps, inputs); blocked (steps, inputs), where a bound stops descent; multipliers (steps, size)."""

    gradient: Array
    blocked: Array
    multipliers: Array


@one_thread()
def adjoint_sweep(
    model: Model,
    trajectory: Trajectory,
    feedback_adjoint: Callable[[int, Array], Array] | None = None,
    near: Array | None = None,
    accuracy: float = FULL_ACCURACY,
    memory: Array | None = None,
) -> Adjoint:
    """dJ/dv for u_k = v_k + K_k y_k + memory[k] u_k-1 by the exact discrete adjoint; feedback_adjoint(k, g) is K_k' g.

    Without feedback this is dJ/du. Both vanish together, but only the first stays well scaled when the
    model is unstable. `near` holds the multipliers of a similar sweep, as first guesses.
    """
    states, controls, dt = trajectory.states, trajectory.controls, model.grid.dt
    gradient = np.empty_like(controls)
    blocked = np.zeros(controls.shape, dtype=bool)
    multipliers = model.allocate(len(controls))
    pending = [np.zeros(states.shape[1]), np.zeros(states.shape[1])]
    by_rate = rate_gradient(model.rate_weight, dt, controls)
    if model.terminal is not None:
        pending[0] = model.terminal.gradient(states[-1])
    for k in reversed(range(len(controls))):
        rate, weights = model.grid.stencil(k)
        by_state, by_control = model.running_cost_gradient(states[k + 1], controls[k])
        guess = None if near is None else near[k]
        if k + 1 < len(controls) and model.iterative:
            later = slice(k + 1, k + 2 + HIGHEST_ORDER)
            known = multipliers[later] if near is None else multipliers[later] - near[later]
            guess = extrapolated(known[::-1]) + (0 if near is None else near[k])
        multipliers[k], by_past, through_step = model.step_adjoint(
            rate, states[k + 1], controls[k], pending[0] + dt * by_state, guess, accuracy
        )
        gradient[k] = dt * by_control + by_rate[k] + through_step
        if memory is not None and k + 1 < len(controls):
            gradient[k] += (gradient[k + 1] * ~blocked[k + 1]) @ memory[k + 1]
        blocked[k] = model.bounds.blocking(controls[k], gradient[k])
        pending = [pending[1] + weights[0] * by_past, sum(weights[1:]) * by_past]
        release(states, multipliers, near)
        if feedback_adjoint is not None:
            pending[0] += feedback_adjoint(k, gradient[k] * ~blocked[k])
    return Adjoint(gradient, blocked, multipliers)


def cost_gradient(model: Model, trajectory: Trajectory) -> Array:
    """dJ/du (steps, inputs) along a trajectory of the model, by the exact discrete adjoint."""
    return adjoint_sweep(model, trajectory).gradient
