"""Feedback from a few point sensors, through an extended Kalman filter on the reduced model."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.open_loop import step_index
from spod_fenicsx.feedback.registry import controller_from
from spod_fenicsx.optimal.sweeps import advance
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.measurement import Measurement
from spod_fenicsx.storage import StoredArrays


def place_sensors(model: ReducedModel, count: int) -> Array:
    """The dofs that a pivoted QR of the basis, weighted by its singular values, picks first."""
    from scipy.linalg import qr

    if not 1 <= count <= model.modes:
        raise InputError(f"A basis of {model.modes} modes places 1 to {model.modes} sensors, not {count}.")
    return qr((model.basis * model.amplitudes).T, mode="r", pivoting=True)[1][:count]


def sensors_at(model: ReducedModel, points: ArrayLike) -> Array:
    """The dofs, all components, of the node nearest to each of the points (count, 2)."""
    dofs: list[int] = []
    for point in np.asarray(points, dtype=float):
        distances = np.linalg.norm(model.coordinates - point, axis=1)
        from_node = np.linalg.norm(model.coordinates - model.coordinates[distances.argmin()], axis=1)
        if distances.min() > 2 * from_node[from_node > 0].min():
            raise InputError(f"The sensor at {point.tolist()} lies outside the mesh. Move it inside.")
        dofs += np.flatnonzero(from_node == 0).tolist()
    return np.array(list(dict.fromkeys(dofs)))


class Observer(Controller):
    """Runs `inner` on the reduced state that it estimates from the entries `sensors` of the state.

    Its "reduced state" is the sensors' readings: a rig calls `observer.reduced(readings, t, mu)` once a step,
    and the filter restarts when time does. `noise` is the readings' standard deviation, and `drift` that of
    the model's error over one step, as a share of each mode's typical amplitude.
    """

    law = "observer"
    uses_time = True

    def __init__(self, inner: Controller, model: ReducedModel, sensors: Array, noise: float, drift: float) -> None:
        selection = np.zeros((len(sensors), len(model.basis)))
        selection[np.arange(len(sensors)), sensors] = 1
        offset = np.zeros((len(sensors), 1 + model.parameters))
        super().__init__(Measurement(selection, offset, model.measurement.space), model.bounds)
        self.inner, self.model, self.sensors, self.noise, self.drift = inner, model, sensors, noise, drift
        self._seen = model.basis[sensors]
        # What the basis leaves out reaches the sensors like noise, at about the size of its last mode.
        unresolved = model.amplitudes[-1] * np.abs(model.basis[:, -1]).max()
        self._reading_covariance = (noise**2 + unresolved**2) * np.eye(len(sensors))
        self._step = -1
        self._u: Array
        self._covariance: Array
        self._estimates: list[Array]

    def _control(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        k, model = step_index(t, self.model.grid.dt), self.model
        if k == 0 or not 0 <= self._step <= k:
            self._restart(k, mu)
        elif k == self._step:
            return self._u
        for _ in range(k - self._step):
            self._predict()
        self._step = k
        given = model.lifting[self.sensors] @ np.concatenate([model.measurement.augmented(mu), self._u])
        seen = self._seen @ self._covariance
        gain = np.linalg.solve(seen @ self._seen.T + self._reading_covariance, seen).T
        self._estimates[-1] = self._estimates[-1] + gain @ (z - given - self._seen @ self._estimates[-1])
        self._covariance = self._covariance - gain @ seen
        self._u = self.inner.reduced(self._estimates[-1][: self.inner.modes], t, mu)
        return self._u

    def _restart(self, k: int, mu: ArrayLike | None) -> None:
        model = self.model
        self._system, self._step, self._u = model.at(mu), k, np.zeros(model.inputs)
        self._estimates = [model.measure(model.initial_state)]
        # Where mu is given, it accounts for the samples' differences at the start.
        doubt = self.drift if model.parameters and k == 0 else 1.0
        self._covariance = np.diag((doubt * model.amplitudes) ** 2)

    def _predict(self) -> None:
        latest = self._estimates[-1]
        following = advance(self._system, self._estimates, len(self._estimates) - 1, self._u, latest)
        transition = self._system.expand(np.array([latest, following]), self._u[None]).transition[0, :, : len(latest)]
        spread = transition @ self._covariance @ transition.T
        self._covariance = (spread + spread.T) / 2 + np.diag((self.drift * self.model.amplitudes) ** 2)
        self._estimates = [latest, following]

    def _arrays(self) -> dict[str, Any]:
        own = {"sensors": self.sensors, "noise": self.noise, "drift": self.drift}
        return own | self.model.arrays("model_") | {f"inner_{name}": v for name, v in self.inner._entries().items()}

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        inner, model = controller_from(stored.section("inner_")), ReducedModel.from_arrays(stored.section("model_"))
        return cls(inner, model, stored["sensors"], float(stored["noise"]), float(stored["drift"]))
