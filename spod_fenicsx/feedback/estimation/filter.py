"""An extended Kalman filter for x = [mu, z] on the reduced model. Unknown parameters are states that do not move.

exchange/templates/rig.c.in does the same arithmetic in C.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.storage import StoredArrays

# Readings whose mean squared innovation passes this are a surprise: something has changed that the model lacks.
SURPRISE = 9.0


@dataclass(frozen=True)
class Dynamics:
    """dz/dt = w' hessians[i] w / 2 with w = [1, mu, z, u], stepped by one Newton iteration of the model's scheme."""

    hessians: Array
    dt: float
    second_order: bool

    @property
    def theta(self) -> float:
        """The weight of the new rate in a step's change: 1 for implicit Euler and 2/3 for BDF2."""
        return 2 / 3 if self.second_order else 1.0

    def step(self, x: Array, change: Array, u: Array) -> tuple[Array, Array, Array]:
        """The change of z in the step from x, given that in the last; M = (I - theta dt df/dz)^-1; dt df/dmu."""
        modes = len(change)
        split, theta = len(x) - modes, self.theta
        w = np.concatenate([[1.0], x[:split], x[split:] + change, u])
        jacobian = self.dt * (self._rows @ w).reshape(modes, -1)
        resolvent = np.linalg.inv(np.eye(modes) - theta * jacobian[:, 1 + split : 1 + len(x)])
        return change + theta * (resolvent @ (jacobian @ w / 2 - change)), resolvent, jacobian[:, 1 : 1 + split]

    def rates(self, w: Array) -> Array:
        """dz/dt (points, modes) at w (points, len(w))."""
        return np.einsum("pij,pj->pi", (w @ self._rows.T).reshape(len(w), len(self.hessians), -1), w) / 2

    def transition(self, resolvent: Array, by_parameters: Array) -> Array:
        """dx after the step / dx before. For BDF2, a polynomial in M that agrees with exp(dt df/dz) to second order."""
        modes, split = by_parameters.shape
        transition = np.eye(split + modes)
        transition[split:, :split] = resolvent @ by_parameters
        if self.second_order:
            resolvent = 2.25 * resolvent - 0.375 * resolvent @ resolvent - 0.875 * np.eye(modes)
        transition[split:, split:] = resolvent
        return transition

    @cached_property
    def _rows(self) -> Array:
        return self.hessians.reshape(-1, self.hessians.shape[2])


@dataclass
class Estimate:
    """A filter's memory: x, the last step's change of z, the covariance of x, and the last control and its jump."""

    x: Array
    change: Array
    covariance: Array
    u: Array
    jump: Array
    surprise: float = 0.0


@dataclass(frozen=True)
class Filter:
    """Reading i is w' sensing[i] w / 2 + feedthrough[i] . (the control's last jump), plus noise.

    The model errs more the further the state is from rest. So with a = |activity @ [1, x]|^2 + floor, a step adds
    wander + a process to the covariance, and a reading's variance is noise + a unresolved. After a surprise the
    step also adds `shock`, the covariance of a kick or a jump of mu. A reading beyond `plausible` is ignored.
    """

    dynamics: Dynamics
    sensing: Array
    feedthrough: Array
    noise: Array
    unresolved: Array
    plausible: Array
    activity: Array
    floor: float
    process: Array
    wander: Array
    shock: Array
    mean: Array
    covariance: Array

    def start(self, u: Array) -> Estimate:
        modes = len(self.dynamics.hessians)
        return Estimate(self.mean.copy(), np.zeros(modes), self.covariance.copy(), u, np.zeros_like(u))

    def usable(self, readings: Array) -> Array:
        return (readings >= self.plausible[0]) & (readings <= self.plausible[1])

    def correct(self, estimate: Estimate, readings: Array) -> None:
        """Take the readings in one by one, so that a missing one is simply left out."""
        used, level = np.flatnonzero(self.usable(readings)), self._level(estimate.x)
        w = np.concatenate([[1.0], estimate.x, estimate.u])
        rows = self.sensing @ w
        innovations = readings - rows @ w / 2 - self.feedthrough @ estimate.jump
        shift, estimate.surprise = np.zeros_like(estimate.x), 0.0
        for i in used:
            row = rows[i, 1 : 1 + len(shift)]
            spread = estimate.covariance @ row
            variance = row @ spread + self.noise[i] + level * self.unresolved[i]
            innovation = innovations[i] - row @ shift
            shift += spread * (innovation / variance)
            estimate.covariance -= np.outer(spread, spread / variance)
            estimate.surprise += innovation**2 / variance / len(used)
        estimate.x = estimate.x + shift

    def predict(self, estimate: Estimate, u: Array) -> None:
        level = self._level(estimate.x)
        estimate.x, estimate.change, derivatives = self.ahead(estimate.x, estimate.change, u)
        transition = self.dynamics.transition(*derivatives)
        spread = transition @ estimate.covariance @ transition.T
        shocked = min(1.0, max(0.0, estimate.surprise / SURPRISE - 1) / SURPRISE)
        estimate.covariance = (spread + spread.T) / 2 + self.wander + level * self.process + shocked * self.shock
        estimate.u, estimate.jump = u, u - estimate.u

    def ahead(self, x: Array, change: Array, u: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """x and the change of z after one step, and what `Dynamics.transition` takes."""
        change, resolvent, by_parameters = self.dynamics.step(x, change, u)
        x = x.copy()
        x[-len(change) :] += change
        return x, change, (resolvent, by_parameters)

    def _level(self, x: Array) -> float:
        distance = self.activity[:, 0] + self.activity[:, 1:] @ x
        return float(distance @ distance + self.floor)

    def arrays(self, prefix: str) -> dict[str, Any]:
        parts = [(self.dynamics, fields(Dynamics)), (self, fields(self)[1:])]
        return {prefix + field.name: getattr(owner, field.name) for owner, names in parts for field in names}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        dynamics = Dynamics(stored["hessians"], float(stored["dt"]), bool(stored["second_order"]))
        arrays: dict[str, Any] = {field.name: stored[field.name] for field in fields(cls)[1:]}
        arrays["floor"] = float(arrays["floor"])
        return cls(dynamics, **arrays)
