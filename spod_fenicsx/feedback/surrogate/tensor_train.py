"""A feedback law as a functional tensor train in a Legendre basis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.compiled import COMPILED
from spod_fenicsx.feedback.interface import Controller, stored_interface
from spod_fenicsx.feedback.surrogate.evaluation import evaluate, pack
from spod_fenicsx.optimal.model import Bounds
from spod_fenicsx.reduced.measurement import Measurement
from spod_fenicsx.storage import StoredArrays

_NO_PARAMETERS = np.zeros(0)


@dataclass(frozen=True)
class TrainLaw:
    """u = linear x + [G_1(s_1) ... G_d(s_d) head] (features x), with x = [1, t, mu, z] and s = clamp(coordinates x).

    G_k(s) = sum_n cores[k][:, n, :] P_n(s) with the Legendre polynomials P_n, and clamp is to [-1, 1].
    Shapes: coordinates (d, len(x)), features (F, len(x)), linear (inputs, len(x)), head (rank, inputs, F).
    """

    coordinates: Array
    features: Array
    linear: Array
    cores: Sequence[Array]
    head: Array

    def __call__(self, x: Array) -> Array:
        """Unbounded controls (points, inputs) at x (points, len(x))."""
        row = np.ones((len(x), 1))
        for core, s in zip(self.cores, np.clip(x @ self.coordinates.T, -1, 1).T, strict=True):
            row = extend_row(row, legvander(s, core.shape[1] - 1), core)
        gains = (row @ self.head.reshape(len(self.head), -1)).reshape(len(x), *self.head.shape[1:])
        return x @ self.linear.T + np.einsum("pif,pf->pi", gains, x @ self.features.T)

    @property
    def rank(self) -> int:
        return max(core.shape[2] for core in self.cores)


def extend_row(row: Array, polynomials: Array, core: Array) -> Array:
    """row (points, r) times the core (r, n, r') evaluated through polynomials (points, n)."""
    return (row[:, :, None] * polynomials[:, None, :]).reshape(len(row), -1) @ core.reshape(-1, core.shape[2])


class TensorTrain(Controller):
    """Evaluates a TrainLaw in microseconds.

    Outside its box the train's coordinates are clamped, so no polynomial is extrapolated: the law continues
    linearly in the state. From `horizon` on it uses the law of half that time, which no end effect shapes.
    With `anchored`, z = 0 is an equilibrium and gets exactly u = 0.
    """

    law = "tensor-train"

    def __init__(
        self,
        measurement: Measurement,
        bounds: Bounds,
        train: TrainLaw,
        horizon: float,
        *,
        anchored: bool = False,
    ) -> None:
        super().__init__(measurement, bounds)
        self.horizon, self.anchored = float(horizon), anchored
        self.uses_time = bool(train.coordinates[:, 1].any())
        self._parameters, self._modes = measurement.parameters, self.modes
        self._inputs = bounds.inputs
        self._adopt(train, Bounds.none(bounds.inputs))
        if anchored:
            # Rounding differs between machines, so the value at the equilibrium is taken off here.
            linear = train.linear.copy()
            linear[:, 0] = 0
            self._adopt(replace(train, linear=linear), Bounds.none(bounds.inputs))
            linear[:, 0] = -self.reduced(np.zeros(self.modes))
            train = replace(train, linear=linear)
        self._adopt(train, bounds)

    def _adopt(self, train: TrainLaw, bounds: Bounds) -> None:
        self.train, self._limits = train, bounds
        self._numbers, self._sizes = pack(train, bounds, self.horizon)

    def reduced(self, z: ArrayLike, t: float = 0.0, mu: ArrayLike | None = None) -> Array:
        if not COMPILED:
            return self._limits.clip(self._control(self._checked(z), t, mu))
        state = np.ascontiguousarray(z, dtype=np.float64)
        if state.shape != (self._modes,):
            self._checked(z)
        values = self.measurement.augmented(mu)[1:] if self._parameters else _NO_PARAMETERS
        u = np.empty(self._inputs)
        if not evaluate(self._numbers, self._sizes, float(t), values, state, u):
            self._checked(z)
            raise InputError(f"The time must be a finite number, not {t}.")
        return u

    def _control(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        time = t if t < self.horizon else self.horizon / 2
        return self.train(np.concatenate([[1.0, time], self.measurement.augmented(mu)[1:], z])[None])[0]

    def _arrays(self) -> dict[str, Any]:
        train = self.train
        entries = {name: getattr(train, name) for name in ("coordinates", "features", "linear", "head")}
        cores = {f"core_{index}": core for index, core in enumerate(train.cores)}
        return entries | cores | {"horizon": self.horizon, "anchored": self.anchored}

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        cores = [stored[f"core_{index}"] for index in range(len(stored["coordinates"]))]
        train = TrainLaw(stored["coordinates"], stored["features"], stored["linear"], cores, stored["head"])
        return cls(*stored_interface(stored), train, float(stored["horizon"]), anchored=bool(stored["anchored"]))
