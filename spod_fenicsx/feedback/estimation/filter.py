"""An extended Kalman filter for x = [mu, z] on the reduced model. Unknown parameters are states that do not move.

exporters/templates/rig.c.in does the same arithmetic in C.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import shared
from spod_fenicsx.storage import StoredArrays

# Readings whose mean squared innovation passes this are a surprise: something has changed that the model lacks.
SURPRISE = 9.0
# The weight of the newest surprise in their running mean, the strain.
MEMORY = 0.2
# So many hidden parameters come before the sensors' biases: the plant's fineness, and the actuator's three errors.
BEFORE_BIASES = 4


@dataclass(frozen=True)
class Dynamics:
    """dz/dt = w' hessians[i] w / 2 with w = [1, mu, z, u], stepped by the model's scheme.

    A step takes a fixed count of Newton `iterations` from the last step's change, so that its time is fixed too.
    """

    hessians: Array
    dt: float
    second_order: bool
    iterations: int = 1

    @property
    def theta(self) -> float:
        """The weight of the new rate in a step's change: 1 for implicit Euler and 2/3 for BDF2."""
        return 2 / 3 if self.second_order else 1.0

    def step(self, x: Array, change: Array, u: Array) -> tuple[Array, Array, Array]:
        """The change of z in the step from x, given that in the last; M = (I - theta dt df/dz)^-1; dt df/dw."""
        guess = self._iterated(x, change, u, self.iterations - 1)
        matrix, jacobian, defect = self._newton(x, change, u, guess)
        resolvent = np.linalg.inv(matrix)
        return guess + resolvent @ defect, resolvent, jacobian

    def next_change(self, x: Array, change: Array, u: Array) -> Array:
        """The first result of `step` alone, which needs no inverse."""
        return self._iterated(x, change, u, self.iterations)

    def _iterated(self, x: Array, change: Array, u: Array, count: int) -> Array:
        guess = change
        for _ in range(count):
            matrix, _, defect = self._newton(x, change, u, guess)
            guess = guess + np.linalg.solve(matrix, defect)
        return guess

    def _newton(self, x: Array, change: Array, u: Array, guess: Array) -> tuple[Array, Array, Array]:
        w = np.concatenate([[1.0], x[: -len(change)], x[-len(change) :] + guess, u])
        jacobian = self.jacobian(w)
        matrix, defect = newton_system(jacobian, w, self.theta, len(u), change, guess)
        return matrix, jacobian, defect

    def jacobian(self, w: Array) -> Array:
        """dt df/dw (modes, len(w))."""
        (used, rows), jacobian = self._used_rows, np.zeros(self.hessians.shape[:2])
        jacobian[:, used] = (rows @ w[used]).reshape(len(jacobian), -1)
        return jacobian

    def rows_at(self, mu: Array) -> Array:
        """(modes * n, n): times v = [1, z, u] these give dt df/dv, as if the model had no parameters."""
        given, (modes, size, _) = np.append(1.0, mu), self.hessians.shape
        split, rows = len(given), np.empty((modes, size - len(mu), size - len(mu)))
        mixed = given @ self.hessians[:, :split]
        rows[:, 0, 0], rows[:, 1:, 1:] = mixed[:, :split] @ given, self.hessians[:, split:, split:]
        rows[:, 0, 1:] = rows[:, 1:, 0] = mixed[:, split:]
        return self.dt * rows.reshape(-1, rows.shape[2])

    def rates(self, w: Array) -> Array:
        """dz/dt (points, modes) at w (points, len(w))."""
        used, rows = self._used_rows
        slopes = (w[:, used] @ rows.T).reshape(len(w), len(self.hessians), len(used))
        return np.einsum("pij,pj->pi", slopes, w[:, used]) / (2 * self.dt)

    def transition(self, resolvent: Array, jacobian: Array, size: int) -> Array:
        """dx after the step / dx before, for x of this size."""
        split = size - len(resolvent)
        transition = np.eye(size)
        transition[split:, :split] = resolvent @ jacobian[:, 1 : 1 + split]
        transition[split:, split:] = self.by_state_and_control(resolvent, jacobian[:, :0])
        return transition

    def by_state_and_control(self, resolvent: Array, by_control: Array) -> Array:
        """dz after the step / d(z, u) (..., modes, modes + inputs), from M and dt df/du.

        For BDF2 these are polynomials in M that agree with the exact flow to second order.
        """
        by_control = resolvent @ by_control
        if not self.second_order:
            return np.concatenate([resolvent, by_control], axis=-1)
        by_state = 2.25 * resolvent - 0.375 * resolvent @ resolvent - 0.875 * np.eye(resolvent.shape[-1])
        return np.concatenate([by_state, 1.25 * by_control - 0.25 * resolvent @ by_control], axis=-1)

    @cached_property
    def _used_rows(self) -> tuple[Array, Array]:
        """The entries of w that the rates depend on, and dt times the Hessians' rows in those alone."""
        used = np.flatnonzero(self.hessians.any(axis=(0, 1)))
        return used, self.dt * self.hessians[:, used][:, :, used].reshape(len(self.hessians) * len(used), len(used))


@shared
def newton_system(
    jacobian: Array, w: Array, theta: float, inputs: int, change: Array, guess: Array
) -> tuple[Array, Array]:
    """I - theta dt df/dz, and what the `guess` of a step's change lacks, from the `jacobian` dt df/dw at its end w."""
    matrix = np.eye(len(change)) - theta * jacobian[:, -len(change) - inputs : -inputs]
    return matrix, theta * (jacobian @ w / 2 - change) + (change - guess)


@dataclass
class Estimate:
    """A filter's memory: x, the last step's change of z, the covariance of x, and the last control.

    That has changed by `step` in the last step, and by `swing` in the last period. The readings feel its `jump`.
    """

    x: Array
    change: Array
    covariance: Array
    u: Array
    jump: Array
    step: Array
    swing: Array
    surprise: float = 0.0
    strain: float = 0.0


@dataclass(frozen=True)
class Filter:
    """Reading i is w' sensing[i] w / 2 + feedthrough[i] . (the control's last jump), plus noise.

    The model errs more the further the state is from rest. So with a = |activity @ [1, x]|^2 + floor, a step adds
    wander + a process to the covariance, and the readings' covariance is diag(noise) + a unresolved. After a surprise
    the step also adds `shock`, the covariance of a kick or a jump of mu. A strain above one shows an estimate that
    is wrong and too sure of itself, and adds `doubt` times as much of it. A reading beyond `plausible` is ignored.

    The actuator errs by (g, d, s) = actuation @ x. It delivers (1 + g) u - d step, which is a gain and, to first order,
    d more steps of delay. If it lags, it still accelerates the fluid when the sensors are read, and that adds
    s spikes @ swing to the readings.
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
    actuation: Array
    spikes: Array
    doubt: float = 0.0

    def start(self, u: Array) -> Estimate:
        modes = len(self.dynamics.hessians)
        return Estimate(self.mean.copy(), np.zeros(modes), self.covariance.copy(), u, *np.zeros((3, len(u))))

    def usable(self, readings: Array) -> Array:
        return (readings >= self.plausible[0]) & (readings <= self.plausible[1])

    def correct(self, estimate: Estimate, readings: Array) -> None:
        """A missing reading is left out."""
        used, level = np.flatnonzero(self.usable(readings)), self._level(estimate.x)
        errors, parts = self.actuation @ estimate.x, np.array([estimate.u, -estimate.step])
        w = np.concatenate([[1.0], estimate.x, estimate.u + errors[:2] @ parts])
        rows, spikes = self.sensing @ w, self.spikes @ estimate.swing
        innovations = readings - rows @ w / 2 - self.feedthrough @ estimate.jump - errors[2] * spikes
        by_errors = np.column_stack([rows[:, 1 + len(estimate.x) :] @ parts.T, spikes])
        rows = rows[:, 1 : 1 + len(estimate.x)] + by_errors @ self.actuation
        spreads = rows @ estimate.covariance
        variances = spreads @ rows.T + np.diag(self.noise) + level * self.unresolved
        variances, innovations, spreads = variances[used][:, used], innovations[used], spreads[used]
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(variances))
        except np.linalg.LinAlgError:  # the estimate is lost
            whitening = variances * np.nan
        innovations, spreads = whitening @ innovations, whitening @ spreads
        estimate.x = estimate.x + innovations @ spreads
        estimate.covariance -= spreads.T @ spreads
        estimate.surprise = float(innovations @ innovations) / max(1, len(used))
        estimate.strain += MEMORY * (estimate.surprise - estimate.strain)

    def predict(self, estimate: Estimate, u: Array) -> None:
        level, step = self._level(estimate.x), u - estimate.u
        by_state = np.array([u, -step]).T @ self.actuation[:2]
        delivered = u + by_state @ estimate.x
        estimate.x, estimate.change, (resolvent, jacobian) = self.ahead(estimate.x, estimate.change, delivered)
        transition = self.dynamics.transition(resolvent, jacobian, len(estimate.x))
        transition[-len(resolvent) :] += resolvent @ jacobian[:, -len(u) :] @ by_state
        spread = transition @ estimate.covariance @ transition.T
        shocked = min(
            1.0, max(0.0, estimate.surprise / SURPRISE - 1) / SURPRISE + self.doubt * max(0.0, estimate.strain - 1)
        )
        estimate.covariance = (spread + spread.T) / 2 + self.wander + level * self.process + shocked * self.shock
        estimate.u, estimate.jump, estimate.step = u, step, step

    def ahead(self, x: Array, change: Array, u: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """x and the change of z after one step, and what `Dynamics.transition` takes."""
        change, resolvent, jacobian = self.dynamics.step(x, change, u)
        x = x.copy()
        x[-len(change) :] += change
        return x, change, (resolvent, jacobian)

    def with_actuator_as_stated(self) -> Self:
        return replace(self, actuation=np.zeros_like(self.actuation))

    def allowances(self, x: Array) -> tuple[float, float]:
        """The actuator's further gain and delay that a law makes up for: their estimates, within `reach`."""
        (gain, delay), (most_gain, most_delay) = self.actuation[:2] @ x, self.reach
        return min(max(1 + gain, 1 / most_gain), most_gain), min(max(delay, 0.0), most_delay)

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The largest gain and delay: two deviations of the first guess."""
        gain, delay = np.sqrt(np.diag(self.actuation @ self.covariance @ self.actuation.T)[:2]).tolist()
        return (1 + gain) ** 2, 2 * delay

    def _level(self, x: Array) -> float:
        return float(self.distance(x) + self.floor)

    def distance(self, x: Array) -> Array:
        """The squared distance of x (..., size) from rest, as a share of its mean in the design's runs."""
        return np.sum((self.activity[:, 0] + x @ self.activity[:, 1:].T) ** 2, axis=-1)

    def arrays(self, prefix: str) -> dict[str, Any]:
        parts = [(self.dynamics, fields(Dynamics)), (self, fields(self)[1:])]
        entries = {field.name: getattr(owner, field.name) for owner, names in parts for field in names}
        if not self.actuation.any():  # as in released files, so that they keep their digests
            del entries["actuation"], entries["spikes"]
        return {prefix + name: value for name, value in entries.items()}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        scheme = float(stored["dt"]), bool(stored["second_order"]), int(stored.get("iterations", 1))
        dynamics = Dynamics(stored["hessians"], *scheme)
        arrays: dict[str, Any] = {field.name: stored[field.name] for field in fields(cls)[1:-3]}
        arrays["actuation"] = stored.get("actuation", np.zeros((3, len(arrays["mean"]))))
        arrays["spikes"] = stored.get("spikes", np.zeros_like(arrays["feedthrough"]))
        arrays |= {"floor": float(arrays["floor"]), "doubt": float(stored.get("doubt", 0.0))}
        if arrays["unresolved"].ndim == 1:  # errors that were taken to be independent
            arrays["unresolved"] = np.diag(arrays["unresolved"])
        return cls(dynamics, **arrays)
