"""The textbook rival: a steady Kalman filter and an LQR, on the rig's own model linearised at the target."""

from collections import deque
from math import ceil

import numpy as np
from scipy.linalg import solve_discrete_are

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.estimation.compensator import Compensator
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.laws.target import discounted_riccati
from spod_fenicsx.feedback.timing import Actuator
from spod_fenicsx.optimal import TimeGrid
from spod_fenicsx.synthesis.rig.placement import Regime


class Lqg:
    """In deviations from the target, x = [mu, z] steps by x' = A x + B u, and the readings are level + C x + D u."""

    def __init__(self, rig: Rig, grid: TimeGrid, discount: float) -> None:
        assert rig.regulation is not None
        self._rig, self._grid, self._discount, self._regulation = rig, grid, discount, rig.regulation
        dynamics, size, inputs = rig.estimator.dynamics, len(rig.estimator.mean), rig.bounds.inputs
        rest, self.held = np.split(rig.regulation.target[:, 0], [-inputs])
        self._split, x = size - len(rest), np.pad(rest, (size - len(rest), 0))
        _, resolvent, jacobian = dynamics.step(x, 0 * rest, self.held)
        self._slopes = jacobian[:, 1 + self._split :] / dynamics.dt
        self._a = dynamics.transition(resolvent, jacobian, size)
        by_control = dynamics.by_state_and_control(resolvent, jacobian[:, -inputs:])[:, -inputs:]
        self._b = np.pad(by_control, ((self._split, 0), (0, 0)))
        w = np.concatenate([[1.0], x, self.held])
        rows = rig.estimator.sensing @ w
        self.level, self._c, self._d = rows @ w / 2, rows[:, 1 : 1 + size], rows[:, 1 + size :]

    def noise_floor(self) -> float | None:
        """The `least_cost` that the sensors' noise leaves, if there is one. The design's discount makes it too low
        rather than too high, and hides the model's weak false modes."""
        hold, split = self._rig.timing.hold, self._split
        a = np.exp(-self._discount * self._grid.dt) * self._a[split:, split:]
        b = sum(np.linalg.matrix_power(a, k) for k in range(hold)) @ self._b[split:]
        held = np.linalg.matrix_power(a, hold)
        try:
            return least_cost(held, b, self._c[:, split:], self._regulation.weights, self._rig.estimator.noise)
        except (np.linalg.LinAlgError, ValueError):
            return None

    def design(self, effort: float, inflation: float) -> Compensator:
        """Raises NumericalError if there is no gain."""
        rig, timing, estimator, inputs = self._rig, self._rig.timing, self._rig.estimator, len(self.held)
        weights, by_mu = self._regulation.weights.copy(), self._regulation.target[:, 1:]
        weights[-inputs:, -inputs:] += (effort - 1) * np.diag(weights.diagonal()[-inputs:])
        gain = discounted_riccati(self._slopes, weights, self._grid, self._discount)[0]
        gain = np.hstack([by_mu[-inputs:] - gain @ by_mu[:-inputs], gain])

        # The rig's own factors on the model's errors are taken out, since the rival is tuned for itself.
        process = timing.hold * (inflation / rig.info["inflation"] * estimator.process + estimator.wander)
        noise = estimator.noise + estimator.unresolved.diagonal() / rig.info["caution"]
        regime = Regime(np.linalg.matrix_power(self._a, timing.hold), process, process, self._c, noise)
        kalman = regime.covariance(list(range(len(noise)))) @ self._c.T / noise
        return self._compensator(kalman, gain)

    def _compensator(self, kalman: Array, gain: Array) -> Compensator:
        """Its state is the estimate at the last readings, the command that it wanted, and the actuator's level and
        pending commands. All are deviations, written here as maps from [that state, readings, last command]."""
        timing, a, b, (inputs, size) = self._rig.timing, self._a, self._b, gain.shape
        order = size + inputs * (2 + ceil(timing.delay))
        state, readings, last = np.split(np.eye(order + len(self.level) + inputs), [order, -inputs])
        x, (_, level, *pending) = state[:size], state[size:].reshape(-1, inputs, state.shape[1])
        actuator = Actuator(timing, self._rig.bounds)
        actuator.command, actuator.level, actuator.pending = last, level, deque(pending)
        for _ in range(timing.hold):
            applied = actuator.act()
            x = a @ x + b @ applied
        ahead = x = x + kalman @ (readings - self._c @ x - self._d @ applied)
        for u in actuator.under_way():
            ahead = a @ ahead + b @ u
        # For the middle of the period, and as much later as the actuator lags.
        ahead = ahead + ((timing.hold - 1) / 2 + timing.lag) * (a @ ahead + b @ applied - ahead)
        rows = np.vstack([x, gain @ ahead / timing.gain, actuator.level, *actuator.pending])
        by_state, by_readings, by_command = np.split(rows, [order, -inputs], axis=1)
        parts = {"by_readings": by_readings, "by_command": by_command, "to_command": np.eye(inputs, order, size)}
        return Compensator.about(self.level, self.held / timing.gain, by_state, **parts)


def least_cost(a: Array, b: Array, c: Array, weights: Array, noise: Array) -> float:
    """The least mean of (x, u)' weights (x, u) under x' = a x + b u, from readings c x with these variances.

    Nothing disturbs the state, so it is zero for a stable a. What grows must be kept large enough to be seen. With the
    Riccati solutions P of the regulator and S of the filter, and S+ after a reading, it is tr(Q S+) + tr(P (S - S+)).
    """
    size, rows = len(a), c / np.sqrt(noise)[:, None]
    by_state, identity = weights[:size, :size], np.eye(len(rows))
    value = solve_discrete_are(a, b, by_state, weights[size:, size:], s=weights[:size, size:])
    before = solve_discrete_are(a.T, rows.T, np.zeros_like(a), identity)
    learnt = before @ rows.T @ np.linalg.solve(rows @ before @ rows.T + identity, rows @ before)
    return max(0.0, float(np.vdot(by_state, before - learnt) + np.vdot(value, learnt)))
