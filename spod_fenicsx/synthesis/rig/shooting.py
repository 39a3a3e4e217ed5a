"""Fit a model's closure to whole stretches of the runs, and not to their single steps.

What a single step misses is mostly the flicker of the last modes. A slight error of a wave's speed or growth is lost
in that, although it adds up, and although a filter knows what its sensors cannot see only by such predictions.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array, joined, times
from spod_fenicsx.feedback.estimation.filter import Dynamics
from spod_fenicsx.synthesis.rig.batch import BatchDynamics

# The descent's steps, the stretches in each, and the first step's length. One of unit length would move the state by
# its own size within a stretch.
_STEPS, _BATCH, _LENGTH = 100, 32, 0.1
_MOMENTUM, _AVERAGING, _RIDGE = 0.8, 0.1, 0.01


@dataclass(frozen=True)
class Closure:
    """Rates that are linear in the products of `factors` @ w and `terms` @ w."""

    factors: Array
    terms: Array

    def regressors(self, w: Array) -> Array:
        products = (w @ self.factors.T)[..., :, None] * (w @ self.terms.T)[..., None, :]
        return products.reshape(*w.shape[:-1], -1)

    def rows(self, coefficients: Array) -> Array:
        """(values, factors, len(w)), from the coefficients (values, regressors)."""
        return coefficients.reshape(len(coefficients), len(self.factors), len(self.terms)) @ self.terms

    def added_to(self, dynamics: Dynamics, coefficients: Array) -> Dynamics:
        half = self.factors.T @ self.rows(coefficients)
        # Single precision halves the largest table of the C code, whose speed is that of reading it.
        return replace(dynamics, hessians=(dynamics.hessians + half + half.mT).astype(np.float32).astype(float))


@dataclass(frozen=True)
class Stretches:
    """The states x (count, 2 + steps, len(x)) from one before each start, the controls u (count, steps, inputs), and
    the `weights` (count,) of their squared errors."""

    x: Array
    u: Array
    weights: Array

    def errors(self, dynamics: Dynamics) -> tuple[Array, Array, Array]:
        """Of a free run from each start: its weighted squared error, its w after each step, and the error's
        derivatives in an addition to each step's rates, over 2 theta dt."""
        modes, x, tape, points = len(dynamics.hessians), self.x[:, 1].copy(), [], []
        change = (self.x[:, 1] - self.x[:, 0])[:, -modes:]
        for u, after in zip(self.u.swapaxes(0, 1), self.x[:, 2:].swapaxes(0, 1), strict=True):
            x[:, :-modes] = after[:, :-modes]
            change, resolvent, _ = dynamics.step(x, change, u)
            x[:, -modes:] += change
            tape.append((resolvent, (x - after)[:, -modes:]))
            points.append(joined(x, u))
        by_state, by_change, multipliers = 0 * change, 0 * change, []
        for resolvent, error in tape[::-1]:
            multiplier = times(resolvent.mT, by_state + by_change + self.weights[:, None] * error)
            by_state, by_change = multiplier - by_change, (1 - dynamics.theta) * multiplier
            multipliers.append(multiplier)
        squares = self.weights * sum(np.sum(error**2, axis=1) for _, error in tape)
        return squares, np.stack(points, axis=1), np.stack(multipliers[::-1], axis=2)


def shot(dynamics: Dynamics, closure: Closure, gram: Array, size: float, draw, steps: int) -> Dynamics:
    whitening = np.linalg.inv(np.linalg.cholesky(gram + _RIDGE * np.eye(len(gram))))
    unit = size / (steps * dynamics.dt)
    position, velocity, mean = np.zeros((3, len(dynamics.hessians), len(gram)))
    squares, generator = np.zeros(len(position)), np.random.default_rng(0)
    for number in range(_STEPS):
        moved = BatchDynamics.of(closure.added_to(dynamics, unit * position @ whitening))
        with np.errstate(all="ignore"):
            _, w, multipliers = draw(generator, _BATCH).errors(moved)
            slopes = np.nan_to_num(multipliers @ (closure.regressors(w) @ whitening.T), posinf=0, neginf=0)
            norms = np.linalg.norm(slopes, axis=(1, 2))
        slope = np.tensordot(1 / np.maximum(norms, 2 * np.median(norms) + 1e-300), slopes, 1)
        squares += (np.sum(slope**2, axis=1) - squares) * max(0.05, 1 / (1 + number))
        velocity += (1 - _MOMENTUM) * (slope / np.sqrt(len(squares) * squares + 1e-300)[:, None] - velocity)
        position -= _LENGTH * (1 - 0.8 * number / _STEPS) * velocity
        mean += _AVERAGING * (position - mean)
    return closure.added_to(dynamics, unit * mean @ whitening)
