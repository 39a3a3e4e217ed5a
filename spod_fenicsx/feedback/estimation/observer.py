"""A controller that is told t and mu, behind an extended Kalman filter on a few sensors. A rig needs neither."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.estimation.sensors import Sensors, entry_scales
from spod_fenicsx.feedback.interface import Controller, Policy
from spod_fenicsx.feedback.laws.open_loop import step_index
from spod_fenicsx.feedback.registry import controller_from
from spod_fenicsx.optimal.sweeps import advance
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import StoredArrays


class Observer(Controller):
    """Runs `inner` on the reduced state that it estimates from the `entries` of the state.

    Its "reduced state" is the sensors' readings. `noise` is their standard deviation in the first field,
    and `drift` that of the model's error over one step, as a share of each mode's typical amplitude.
    """

    law = "observer"
    uses_time = True
    senses = "readings"

    def __init__(self, inner: Controller, model: ReducedModel, entries: Array, noise: float, drift: float) -> None:
        # Files that lack the scale had the default share.
        scale = model.provenance.get("state_rms")
        self.sensors = Sensors(entries, entry_scales(model, entries) if scale else np.full(len(entries), noise / 0.01))
        measurement = self.sensors.measurement(len(model.basis), model.parameters, model.measurement.space)
        super().__init__(measurement, model.bounds)
        self.inner, self.model, self.noise, self.drift = inner, model, noise, drift

    def policy(self) -> Policy:
        return _Estimates(self)

    def _arrays(self) -> dict[str, Any]:
        own = {"sensors": self.sensors.entries, "noise": self.noise, "drift": self.drift}
        return own | self.model.arrays("model_") | self.inner._entries("inner_")

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        inner, model = controller_from(stored.section("inner_")), ReducedModel.from_arrays(stored.section("model_"))
        return cls(inner, model, stored["sensors"], float(stored["noise"]), float(stored["drift"]))


class _Estimates:
    """The filter of one run. It restarts when time does."""

    def __init__(self, observer: Observer) -> None:
        self._observer, self._model, self._entries = observer, observer.model, observer.sensors.entries
        self._seen = self._model.basis[self._entries]
        # What the basis leaves out reaches the sensors like noise, at about the size of its last mode.
        sizes = self._model.entry_sizes
        unresolved = self._model.amplitudes[-1] * np.abs(self._model.basis[:, -1] / sizes).max()
        self._reading_covariance = (observer.noise**2 + unresolved**2) * np.diag(sizes[self._entries] ** 2)
        self._step = -1
        self._u: Array
        self._covariance: Array
        self._estimates: list[Array]

    def __call__(self, readings: Array, t: float, mu: ArrayLike | None) -> Array:
        model, inner = self._model, self._observer.inner
        k = step_index(t, model.grid.dt)
        if k == 0 or not 0 <= self._step <= k:
            self._restart(k, mu)
        elif k == self._step:
            return self._u
        for _ in range(k - self._step):
            self._predict()
        self._step = k
        given = model.lifting[self._entries] @ np.concatenate([model.measurement.augmented(mu), self._u])
        seen = self._seen @ self._covariance
        gain = np.linalg.solve(seen @ self._seen.T + self._reading_covariance, seen).T
        self._estimates[-1] = self._estimates[-1] + gain @ (readings - given - self._seen @ self._estimates[-1])
        self._covariance = self._covariance - gain @ seen
        self._u = inner.bounds.clip(self._policy(self._estimates[-1][: inner.modes], t, mu))
        return self._u

    def _restart(self, k: int, mu: ArrayLike | None) -> None:
        model = self._model
        self._system, self._step, self._u = model.at(mu), k, np.zeros(model.inputs)
        self._estimates, self._policy = [model.measure(model.initial_state)], self._observer.inner.policy()
        # Where mu is given, it accounts for the samples' differences at the start.
        doubt = self._observer.drift if model.parameters and k == 0 else 1.0
        self._covariance = np.diag((doubt * model.amplitudes) ** 2)

    def _predict(self) -> None:
        latest = self._estimates[-1]
        following = advance(self._system, self._estimates, len(self._estimates) - 1, self._u, latest)
        transition = self._system.expand(np.array([latest, following]), self._u[None]).transition[0, :, : len(latest)]
        spread = transition @ self._covariance @ transition.T
        self._covariance = (spread + spread.T) / 2 + np.diag((self._observer.drift * self._model.amplitudes) ** 2)
        self._estimates = [latest, following]
