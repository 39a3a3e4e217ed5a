"""What a Galerkin model lacks, fitted to runs of the full model: first to their single steps, then to whole stretches.

What a single step misses is mostly the flicker of the last modes. A slight error of a wave's speed or growth is lost
in that, although it adds up, and although a filter knows what its sensors cannot see only by such predictions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spod_fenicsx.arrays import Array, joined, times
from spod_fenicsx.feedback.estimation.filter import Dynamics
from spod_fenicsx.synthesis.rig.batch import BatchDynamics
from spod_fenicsx.synthesis.rig.bench import Recording

# A state counts with 1 / (its squared distance from rest + this share of the mean).
_NEAR = 1e-3
# A ridge holds terms along the shift mode back harder. They conserve no energy, and could blow an estimate up.
_SHIFT = 0.03
# The descent's steps, the stretches in each, and the first step's length. One of unit length would move the state by
# its own size within a stretch.
_STEPS, _BATCH, _LENGTH = 100, 32, 0.1
_MOMENTUM, _AVERAGING, _DAMPING = 0.8, 0.1, 0.01


def weights_of(offsets: Array) -> Array:
    """(points, 1), for these offsets from rest: the quiet end of a run counts like its start."""
    squares = np.sum(offsets**2, axis=1, keepdims=True)
    return (squares / (squares.mean() or 1.0) + _NEAR) ** -0.5


@dataclass(frozen=True)
class Closure:
    """Functions of w that are linear in the products of `factors` @ w and `terms` @ w, on the points `w`.

    The factors are one, the shift mode and the fineness: a wake lacks other modes than the flow at rest does.
    `centring` @ w is the offset from rest.
    """

    factors: Array
    terms: Array
    centring: Array
    w: Array
    weights: Array

    @classmethod
    def on(cls, w: Array, predicted: Array, rest: Array, hidden: int) -> Self:
        """`rest` (modes, given) gives s from the first entries of w, whose last `hidden` begin with the fineness.
        The `predicted` points, which no random disturbance has moved, set the weights."""
        modes, given = rest.shape
        states, centring = slice(given, given + modes), np.eye(w.shape[1])
        centring[states, :given] = -rest
        offsets = predicted @ centring[states].T
        weights = weights_of(offsets)
        shift = _SHIFT * _shift_mode(offsets, weights) @ centring[states]
        # On the distance from rest, so that a ridge treats all directions alike.
        scale = np.sqrt(np.mean((w @ centring.T * weights) ** 2, axis=0))
        scale[states] = np.sqrt(np.mean(scale[states] ** 2))
        terms = np.delete(centring / np.where(scale > 0, scale, 1.0)[:, None], np.s_[given - hidden : given], 0)
        return cls(np.array([centring[0], shift, centring[given - hidden]]), terms, centring[states], w, weights)

    def regressors(self, w: Array) -> Array:
        products = (w @ self.factors.T)[..., :, None] * (w @ self.terms.T)[..., None, :]
        return products.reshape(*w.shape[:-1], -1)

    def fit(self, values: Array, ridge: float, instruments: Array | None = None) -> Array:
        """Rows (count, factors, len(w)) for the `values` (points, count), with other points as the `instruments`."""
        observed = self.regressors(self.w) * self.weights
        tests = observed if instruments is None else self.regressors(instruments) * self.weights
        gram = tests.T @ observed + ridge * len(self.w) * np.eye(observed.shape[1])
        return self._rows(np.linalg.solve(gram, (tests * self.weights).T @ values).T)

    def _rows(self, coefficients: Array) -> Array:
        return coefficients.reshape(len(coefficients), len(self.factors), len(self.terms)) @ self.terms

    def hessians(self, rows: Array) -> Array:
        half = self.factors.T @ rows
        return half + half.mT

    def added_to(self, dynamics: Dynamics, rows: Array) -> Dynamics:
        # Single precision halves the largest table of the C code, whose speed is that of reading it.
        return replace(dynamics, hessians=(dynamics.hessians + self.hessians(rows)).astype(np.float32).astype(float))

    def shot(self, dynamics: Dynamics, stretches: Sequence[tuple[Recording, int]], steps: int) -> Dynamics:
        """The dynamics whose free runs follow the recordings best, for so many steps from these times on.

        By stochastic descent with momentum, in whitened regressors, and with a scale of its own for each mode.
        """
        # A free run shows whether terms along the shift mode do harm, so here they are held back less.
        closure = replace(self, factors=self.factors * [[1], [10], [1]])
        observed, offsets = closure.regressors(self.w) * self.weights, self.w @ self.centring.T
        gram = observed.T @ observed / len(observed)
        whitening = np.linalg.inv(np.linalg.cholesky(gram + _DAMPING * np.eye(len(gram))))
        unit = np.linalg.norm(offsets * self.weights) / np.sqrt(len(offsets)) / (steps * dynamics.dt)
        near = _NEAR * np.sum(offsets**2) / len(offsets)
        position, velocity, mean = np.zeros((3, len(dynamics.hessians), len(gram)))
        squares, generator = np.zeros(len(position)), np.random.default_rng(0)
        for number in range(_STEPS):
            moved = BatchDynamics.of(closure.added_to(dynamics, closure._rows(unit * position @ whitening)))
            batch = [stretches[index] for index in generator.integers(len(stretches), size=_BATCH)]
            x = np.array([run.x[k - 1 : k + steps + 1] for run, k in batch])
            sizes = np.mean(np.sum((joined(x) @ self.centring[:, : 1 + x.shape[2]].T) ** 2, axis=2), axis=1) + near
            with np.errstate(all="ignore"):
                w, multipliers = free_runs(moved, x, np.array([run.u[k : k + steps] for run, k in batch]))
                slopes = multipliers @ closure.regressors(w) @ whitening.T / sizes[:, None, None]
                norms = np.linalg.norm(slopes, axis=(1, 2))
            # No stretch outweighs the others, and one that blew up does not count.
            slopes, norms = slopes[norms < np.inf], norms[norms < np.inf]
            if norms.any():
                slope = np.tensordot(1 / np.maximum(norms, 2 * np.median(norms[norms > 0])), slopes, 1)
                squares += (np.sum(slope**2, axis=1) - squares) * max(0.05, 1 / (1 + number))
                velocity += (1 - _MOMENTUM) * (slope / np.sqrt(len(squares) * squares + 1e-300)[:, None] - velocity)
            position -= _LENGTH * (1 - 0.8 * number / _STEPS) * velocity
            mean += _AVERAGING * (position - mean)
        return closure.added_to(dynamics, closure._rows(unit * mean @ whitening))


def free_runs(dynamics: Dynamics, x: Array, u: Array) -> tuple[Array, Array]:
    """From x[:, 1], after x[:, 0], under u (runs, steps, inputs). The parameters follow x (runs, 2 + steps, len(x)).

    Returns w after each step, and the derivatives (runs, modes, steps) of half the summed squared distance from x
    in an addition to each step's theta dt f.
    """
    modes, state, points, tape = len(dynamics.hessians), x[:, 1].copy(), [], []
    change = (x[:, 1] - x[:, 0])[:, -modes:]
    for control, recorded in zip(u.swapaxes(0, 1), x[:, 2:].swapaxes(0, 1), strict=True):
        state[:, :-modes] = recorded[:, :-modes]
        change, resolvent, _ = dynamics.step(state, change, control)
        state[:, -modes:] += change
        points.append(joined(state, control))
        tape.append((resolvent, (state - recorded)[:, -modes:]))
    by_state, by_change, multipliers = np.zeros_like(change), np.zeros_like(change), []
    for resolvent, error in tape[::-1]:
        multipliers.append(times(resolvent.mT, by_state + by_change + error))
        by_state, by_change = multipliers[-1] - by_change, (1 - dynamics.theta) * multipliers[-1]
    return np.stack(points, axis=1), np.stack(multipliers[::-1], axis=2)


def _shift_mode(offsets: Array, weights: Array) -> Array:
    """The linear function of the offsets from rest that best follows their squared norm, of a size near one."""
    squares, weighted = np.sum(offsets**2, axis=1), offsets * weights
    gram = weighted.T @ weighted
    gram += (0.01 * gram.diagonal().mean() or 1.0) * np.eye(len(gram))
    return np.linalg.solve(gram, weighted.T @ (squares * weights[:, 0])) / (np.sqrt(np.mean(squares**2)) or 1.0)
