"""A rig's law that plans on the filter's model, for plants that no tensor train holds.

Each renewal is one Gauss-Newton iteration on the last plan, so its work is bounded: the real-time iteration of Diehl,
Bock and Schloeder, SIAM J. Control Optim. 43 (2005). exporters/templates/predictive.c.in does the same arithmetic in C.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.estimation.filter import Dynamics
from spod_fenicsx.optimal.box import box_minimum
from spod_fenicsx.optimal.model import Bounds
from spod_fenicsx.reduced.quadratic import inverses
from spod_fenicsx.storage import StoredArrays

# The lengths of a step that a renewal tries, in turn.
LENGTHS = (1.0, 0.4, 0.1)
# No step is tried that promises less than this share of the cost's quadratic part.
WORTHWHILE = 2e-3


@dataclass(frozen=True)
class Predictive:
    """u minimises sum_k d_k' (weights d_k + g) + e' (terminal e + h) over `horizon` steps, every `interval` steps.

    d_k is the distance of (z after step k, u_k) from target @ [1, mu], and e that of the last z. With [g, h] =
    slopes @ [1, mu] this is the case's own cost, which may be lower on an orbit than at the target.
    """

    target: Array
    weights: Array
    terminal: Array
    horizon: int
    interval: int
    slopes: Array | None = None

    @property
    def linear_terms(self) -> Array:
        none = np.zeros((len(self.weights) + len(self.terminal), self.target.shape[1]))
        return none if self.slopes is None else self.slopes

    def arrays(self, prefix: str) -> dict[str, Any]:
        return {prefix + name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        steps = int(stored["horizon"]), int(stored["interval"])
        return cls(stored["target"], stored["weights"], stored["terminal"], *steps, stored.get("slopes"))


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
        self._modes, self._target = len(law.terminal), law.target[:, 0]
        self._running, self._final = np.split(law.linear_terms[:, 0], [len(law.weights)])
        self._gains = np.zeros((law.horizon, bounds.inputs, self._modes))
        self.forget()

    def forget(self) -> None:
        self._path, self._age = _Path(np.zeros(0), np.zeros(0), np.inf), 0

    def __call__(self, x: Array, change: Array) -> Array | None:
        """The control at x = [mu, z], or None if no plan stays finite."""
        if self._age == self._law.interval or self._path.cost == np.inf:
            self._renew(x, change)
        self._age += 1
        return self._control(self._age - 1, x[-self._modes :], 0.0) if self._path.cost < np.inf else None

    def _control(self, k: int, z: Array, shift: Array | float) -> Array:
        """Past its end, the plan gives the target's control."""
        path = self._path
        u = path.u[k] + self._gains[k] @ (z - path.z[k]) if k < self._law.horizon else self._target[self._modes :]
        return self._bounds.clip(u + shift)

    def _renew(self, x: Array, change: Array) -> None:
        law, mu, path = self._law, x[: -self._modes], self._path
        self._target = law.target[:, 0] + law.target[:, 1:] @ mu
        self._running, self._final = np.split(law.linear_terms @ np.append(1.0, mu), [len(law.weights)])
        shift = np.zeros(self._gains.shape[:2])
        if path.cost < np.inf:
            path = self._run(x, change, self._age, shift, np.inf)
        if not path.cost < self._path.cost + self._path.size:  # the estimate has moved, and no plan may be better
            resting = self._run(x, change, law.horizon, shift, path.cost)
            path = resting if resting.cost < np.inf else path
        self._path, self._age = path, 0
        if path.cost < np.inf and self._riccati_pass(mu, shift) > WORTHWHILE * path.size:
            trials = (self._run(x, change, 0, length * shift, path.cost) for length in LENGTHS)
            self._path = next((trial for trial in trials if trial.cost < np.inf), path)

    def _run(self, x: Array, change: Array, first: int, shift: Array, ceiling: float) -> _Path:
        """Under the plan from its step `first` on. The cost is infinite unless it stays below the ceiling."""
        law, modes, x, size, linear = self._law, self._modes, x.copy(), 0.0, 0.0
        z, u = np.empty((law.horizon + 1, modes)), np.empty_like(shift)
        z[0] = x[-modes:]
        for k in range(law.horizon):
            u[k] = self._control(first + k, z[k], shift[k])
            change = self._dynamics.next_change(x, change, u[k])
            z[k + 1] = x[-modes:] = z[k] + change
            distance = np.concatenate([z[k + 1], u[k]]) - self._target
            size, linear = size + distance @ law.weights @ distance, linear + distance @ self._running
            if not size < np.inf:
                break
        size += distance[:modes] @ law.terminal @ distance[:modes]
        cost = size + linear + distance[:modes] @ self._final
        return _Path(z, u, cost if cost < ceiling else np.inf, size)

    def _riccati_pass(self, mu: Array, shift: Array) -> float:
        """Set the gains and `shift`, the step within the bounds, and return the decrease that it promises."""
        law, path, modes, bounds, inputs = self._law, self._path, self._modes, self._bounds, self._bounds.inputs
        points = np.hstack([path.z[1:], path.u])
        w = np.hstack([np.tile([1.0, *mu], (law.horizon, 1)), points])
        matrices, jacobians = self._dynamics.linearised(w, inputs)
        transitions = self._dynamics.by_state_and_control(inverses(matrices), jacobians[:, :, -inputs:])
        slopes = (points - self._target) @ law.weights + self._running / 2
        value, decrease = law.terminal, 0.0
        costate = law.terminal @ (path.z[-1] - self._target[:modes]) + self._final / 2
        step, free, inverse = np.eye(modes + inputs), np.empty(inputs, dtype=bool), np.eye(inputs)
        for k in reversed(range(law.horizon)):
            step[:modes], hessian = transitions[k], law.weights.copy()
            hessian[:modes, :modes] += value
            slopes[k, :modes] += costate
            hessian, slope = step.T @ hessian @ step, slopes[k] @ step
            own, mixed = hessian[modes:, modes:].copy(), hessian[modes:, :modes]
            room = bounds.lower - path.u[k], bounds.upper - path.u[k]
            if not box_minimum(own, slope[modes:], *room, shift[k], free, inverse):
                self._gains[:] = 0
                return 0.0
            self._gains[k] = -inverse @ mixed
            decrease -= shift[k] @ (2 * slope[modes:] + own @ shift[k])
            value = hessian[:modes, :modes] + mixed.T @ self._gains[k]
            value, costate = (value + value.T) / 2, slope[:modes] + shift[k] @ mixed
        return decrease
