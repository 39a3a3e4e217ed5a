"""A rig's law that plans on the filter's model, for plants that no tensor train holds.

Each renewal is one Gauss-Newton iteration on the last plan, so its work is bounded: the real-time iteration of Diehl,
Bock and Schloeder, SIAM J. Control Optim. 43 (2005). exporters/templates/predictive.c.in does the same arithmetic in C.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel
from spod_fenicsx.feedback.estimation.filter import Dynamics, newton_system
from spod_fenicsx.optimal.box import box_minimum
from spod_fenicsx.optimal.model import Bounds
from spod_fenicsx.reduced.quadratic import inverses
from spod_fenicsx.storage import StoredArrays

# The lengths of a step that a renewal tries, in turn.
LENGTHS = (1.0, 0.4, 0.1)
# No step is tried that promises less than this share of the cost's quadratic part.
WORTHWHILE = 2e-3
# A renewal runs the last plan from the new estimate, sweeps back, and searches along the step.
STAGES = 3


@dataclass(frozen=True)
class Predictive:
    """u minimises sum_k d_k' (weights d_k + g) + e' (terminal e + h) over `horizon` steps, every `interval` steps.

    d_k is the distance of (z after step k, u_k) from target @ [1, mu], and e that of the last z. With [g, h] =
    slopes @ [1, mu] this is the case's own cost, which may be lower on an orbit than at the target.
    The last stage of a renewal comes `spread` steps after the first, so that no step has all of the work.
    """

    target: Array
    weights: Array
    terminal: Array
    horizon: int
    interval: int
    slopes: Array | None = None
    spread: int = 0

    @property
    def linear_terms(self) -> Array:
        none = np.zeros((len(self.weights) + len(self.terminal), self.target.shape[1]))
        return none if self.slopes is None else self.slopes

    def arrays(self, prefix: str) -> dict[str, Any]:
        entries = vars(self) | {"spread": self.spread or None}  # as in released files, so that they keep their digests
        return {prefix + name: value for name, value in entries.items() if value is not None}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        steps = int(stored["horizon"]), int(stored["interval"])
        later = stored.get("slopes"), int(stored.get("spread", 0))
        return cls(stored["target"], stored["weights"], stored["terminal"], *steps, *later)


@dataclass(frozen=True)
class _Path:
    """States z (steps + 1, modes) and controls u (steps, inputs). They mean nothing if the cost is infinite.

    `size` is the cost's quadratic part, beside which changes of the cost are judged.
    """

    z: Array
    u: Array
    cost: float
    size: float = 0.0


class Plans:
    """The plan of one loop: u_k = path.u[k] + gains[k] (z - path.z[k]). It is called once for each time step."""

    def __init__(self, law: Predictive, dynamics: Dynamics, bounds: Bounds) -> None:
        self._law, self._dynamics, self._bounds = law, dynamics, bounds
        self._modes, self._limits = len(law.terminal), (bounds.lower.astype(float), bounds.upper.astype(float))
        self._gains = np.zeros((law.horizon, bounds.inputs, self._modes))
        self.forget()

    def forget(self) -> None:
        self._path, self._age = _Path(np.zeros(0), np.zeros(0), np.inf), 0

    def __call__(self, x: Array, change: Array) -> Array | None:
        """The control at x = [mu, z], or None if no plan stays finite."""
        if self._age == self._law.interval or self._path.cost == np.inf:
            self._renew(x, change)
        if self._path.cost == np.inf:
            return None
        if self._age == (self._law.spread + 1) // 2:
            self._promise = self._riccati_pass()
        if self._age == self._law.spread and self._promise > WORTHWHILE * self._path.size:
            trials = (self._run(0, length * self._shift, self._path.cost) for length in LENGTHS)
            self._path = next((trial for trial in trials if trial.cost < np.inf), self._path)
        path, k, self._age = self._path, self._age, self._age + 1
        return self._bounds.clip(path.u[k] + self._gains[k] @ (x[-self._modes :] - path.z[k]))

    def _renew(self, x: Array, change: Array) -> None:
        law, mu, path = self._law, x[: -self._modes], self._path
        self._start, self._shift = (x[-self._modes :].copy(), change.copy()), np.zeros(self._gains.shape[:2])
        self._target, self._rows = law.target[:, 0] + law.target[:, 1:] @ mu, self._dynamics.rows_at(mu)
        self._slopes = law.linear_terms @ np.append(1.0, mu)
        if path.cost < np.inf:
            path = self._run(self._age, self._shift, np.inf)
        if not path.cost < self._path.cost + self._path.size:  # the estimate has moved, and no plan may be better
            resting = self._run(law.horizon, self._shift, path.cost)
            path = resting if resting.cost < np.inf else path
        self._path, self._age = path, 0

    def _run(self, first: int, shift: Array, ceiling: float) -> _Path:
        """From the last renewal's estimate, under the plan from its step `first` on, and past its end under the
        target's control. The cost is infinite unless it stays below the ceiling."""
        z, change = self._start
        law, modes, dynamics, path, left = self._law, self._modes, self._dynamics, self._path, len(shift) - first
        offsets, gains = shift + self._target[modes:], np.zeros_like(self._gains)
        if left:
            gains[:left] = self._gains[first:]
            offsets[:left] = shift[:left] + path.u[first:] - (gains[:left] @ path.z[first:-1, :, None])[..., 0]
        points = np.full((law.horizon, len(self._target)), np.nan)
        with suppress(np.linalg.LinAlgError):
            scheme = self._rows, dynamics.theta, dynamics.iterations
            _follow(*scheme, offsets, gains, *self._limits, z.copy(), change.copy(), points)
        distances = points - self._target
        last = distances[-1, :modes]
        size = np.vdot(distances @ law.weights, distances) + last @ law.terminal @ last
        cost = size + np.concatenate([distances.sum(axis=0), last]) @ self._slopes
        return _Path(np.vstack([z, points[:, :modes]]), points[:, modes:], cost if cost < ceiling else np.inf, size)

    def _riccati_pass(self) -> float:
        """Set the gains and the shift, a step within the bounds, and return the decrease that it promises."""
        law, path, modes, dynamics = self._law, self._path, self._modes, self._dynamics
        points = np.hstack([path.z[1:], path.u])
        jacobians = (np.insert(points, 0, 1.0, axis=1) @ self._rows.T).reshape(law.horizon, modes, -1)
        resolvents = inverses(np.eye(modes) - dynamics.theta * jacobians[:, :, 1 : 1 + modes])
        transitions = dynamics.by_state_and_control(resolvents, jacobians[:, :, 1 + modes :])
        running, final = np.split(self._slopes / 2, [len(law.weights)])
        slopes = (points - self._target) @ law.weights + running
        costate = law.terminal @ (path.z[-1] - self._target[:modes]) + final
        weights, value = np.ascontiguousarray(law.weights), np.ascontiguousarray(law.terminal)
        lower, upper = (limit - path.u for limit in self._limits)
        return _sweep_back(transitions, weights, slopes, value, costate, lower, upper, self._shift, self._gains)


@kernel
def _follow(
    rows: Array,
    theta: float,
    iterations: int,
    offsets: Array,
    gains: Array,
    lower: Array,
    upper: Array,
    z: Array,
    change: Array,
    points: Array,
) -> None:
    """Fill row k of `points` with z after step k and its control: offsets[k] + gains[k] z within the bounds."""
    for k in range(len(points)):
        u, guess = np.minimum(np.maximum(offsets[k] + gains[k] @ z, lower), upper), change
        for _ in range(iterations):
            v = np.concatenate((np.ones(1), z + guess, u))
            jacobian = (rows @ v).reshape(len(z), len(v))
            matrix, defect = newton_system(jacobian[:, 1 : 1 + len(z)], jacobian @ v / 2, theta, change, guess)
            guess = guess + np.linalg.solve(matrix, defect)
        z, change = z + guess, guess
        points[k] = np.concatenate((z, u))


@kernel
def _sweep_back(
    transitions: Array,
    weights: Array,
    slopes: Array,
    value: Array,
    costate: Array,
    lower: Array,
    upper: Array,
    shift: Array,
    gains: Array,
) -> float:
    """The Riccati recursion from the last `value` and `costate`, with each step's shift between `lower` and `upper`."""
    (_, inputs, modes), decrease = gains.shape, 0.0
    step, free, inverse = np.eye(modes + inputs), np.empty(inputs, np.bool_), np.eye(inputs)
    for k in range(len(gains) - 1, -1, -1):
        step[:modes], hessian = transitions[k], weights.copy()
        hessian[:modes, :modes] += value
        slopes[k, :modes] += costate
        hessian, slope = step.T @ hessian @ step, slopes[k] @ step
        own, mixed = hessian[modes:, modes:].copy(), hessian[modes:, :modes].copy()
        if not box_minimum(own, slope[modes:], lower[k], upper[k], shift[k], free, inverse):
            gains.fill(0.0)
            return 0.0
        gains[k] = -inverse @ mixed
        decrease -= shift[k] @ (2 * slope[modes:] + own @ shift[k])
        value = hessian[:modes, :modes] + mixed.T @ gains[k]
        value, costate = (value + value.T) / 2, slope[:modes] + shift[k] @ mixed
    return decrease
