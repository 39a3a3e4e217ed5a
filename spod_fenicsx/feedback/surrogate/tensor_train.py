"""A feedback law as a functional tensor train in a Legendre basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import COMPILED
from spod_fenicsx.errors import InputError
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
        return x @ self.linear.T + np.einsum("pif,pf->pi", self._gains(x @ self.coordinates.T), x @ self.features.T)

    def bounded(self, bounds: Bounds, horizon: float) -> Callable[[float, Array, Array], Array | None]:
        """The fast function of one (t, mu, z). It gives None for arguments that are not finite."""
        if not COMPILED:
            return partial(_plain, self, bounds, horizon)
        return partial(_compiled, *self.packed(bounds, horizon), bounds.inputs)

    def packed(self, bounds: Bounds, horizon: float) -> tuple[Array, Array]:
        """For compiled code."""
        return pack(np.vstack([self.coordinates, self.features, self.linear]), self.cores, self.head, bounds, horizon)

    def schedule(self, s: Array) -> Array:
        """G_1(s_1) ... G_d(s_d) (points, rank), at coordinates s (points, d) before they are clamped."""
        row = np.ones((len(s), 1))
        for core, column in zip(self.cores, np.clip(s, -1, 1).T, strict=True):
            row = extend_row(row, legvander(column, core.shape[1] - 1), core)
        return row

    def slopes(self, x: Array) -> Array:
        """du/dx (points, inputs, len(x)), by central differences in the train's few coordinates."""
        s, weights, step = x @ self.coordinates.T, np.tensordot(x @ self.features.T, self.head, (1, 2)), 1e-5
        shifts = step * np.eye(s.shape[1])[:, None]
        above, below = self.schedule(np.vstack([*(s + shifts), *(s - shifts)])).reshape(2, len(shifts), len(s), -1)
        changes = np.einsum("dpr,pri->pid", above - below, weights) / (2 * step)
        return self.linear + self._gains(s) @ self.features + changes @ self.coordinates

    def _gains(self, s: Array) -> Array:
        return np.tensordot(self.schedule(s), self.head, 1)

    @property
    def rank(self) -> int:
        return max(core.shape[2] for core in self.cores)

    def substituted(self, embedding: Array) -> Self:
        """The same law of [1, t, v], where [1, mu, z] = embedding @ [1, v]. Modes that it lacks are left out."""
        timed = np.insert(np.insert(embedding, 1, 0.0, axis=0), 1, 0.0, axis=1)[: self.linear.shape[1]]
        timed[1, 1] = 1.0
        maps = {name: getattr(self, name) @ timed for name in ("coordinates", "features", "linear")}
        return replace(self, **maps)

    def arrays(self, prefix: str = "") -> dict[str, Array]:
        entries = {name: getattr(self, name) for name in ("coordinates", "features", "linear", "head")}
        entries |= {f"core_{index}": core for index, core in enumerate(self.cores)}
        return {prefix + name: value for name, value in entries.items()}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        cores = [stored[f"core_{index}"] for index in range(len(stored["coordinates"]))]
        return cls(stored["coordinates"], stored["features"], stored["linear"], cores, stored["head"])


def _compiled(numbers: Array, sizes: Array, inputs: int, t: float, mu: Array, z: Array) -> Array | None:
    u = np.empty(inputs)
    return u if evaluate(numbers, sizes, float(t), mu, np.ascontiguousarray(z, dtype=np.float64), u) else None


def _plain(train: TrainLaw, bounds: Bounds, horizon: float, t: float, mu: Array, z: Array) -> Array | None:
    x = np.concatenate([[1.0, t if t < horizon else horizon / 2], mu, z])
    return bounds.clip(train(x[None])[0]) if np.isfinite(t + x.sum()) else None


def affine_law(linear: Array) -> TrainLaw:
    """u = linear @ [1, mu, z], as a train that adds nothing."""
    linear = np.insert(linear, 1, 0.0, axis=1)
    nothing = np.zeros_like(linear[:1])
    return TrainLaw(nothing, nothing, linear, [np.zeros((1, 1, 1))], np.zeros((1, len(linear), 1)))


def extend_row(row: Array, polynomials: Array, core: Array) -> Array:
    """row (points, r) times the core (r, n, r') evaluated through polynomials (points, n)."""
    mixed = (row @ core.reshape(len(core), -1)).reshape(len(row), *core.shape[1:])
    return np.einsum("pn,pnr->pr", polynomials, mixed)


class TensorTrain(Controller):
    """Evaluates a TrainLaw in microseconds.

    Outside its box the train's coordinates are clamped, so no polynomial is extrapolated: the law continues
    linearly in the state. From `horizon` on, one that has a clock uses the law of half that time.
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
        self._adopt(train, Bounds.none(bounds.inputs))
        if anchored:
            # Rounding differs between machines, so the value at the equilibrium is taken off here.
            linear = train.linear.copy()
            linear[:, 0] = 0
            self._adopt(replace(train, linear=linear), Bounds.none(bounds.inputs))
            linear[:, 0] = -self._control(np.zeros(self.modes), 0.0, None)
            train = replace(train, linear=linear)
        self._adopt(train, bounds)

    def with_law(self, train: TrainLaw) -> Self:
        return type(self)(self.measurement, self.bounds, train, self.horizon, anchored=self.anchored)

    def _adopt(self, train: TrainLaw, bounds: Bounds) -> None:
        self.train, self._law = train, train.bounded(bounds, self.horizon)

    def reduced(self, z: ArrayLike, t: float | None = None, mu: ArrayLike | None = None) -> Array:
        # The kernel checks and clips for itself, and NumPy would take longer over that than it does over all.
        if t is None or mu is None:
            self._warn_if_untold(t, mu)
        ready = type(z) is np.ndarray and z.shape == (self._modes,)
        return self._control(z if ready else self._checked(z), t or 0.0, mu)  # type: ignore[arg-type]

    def _control(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        values = self.measurement.augmented(mu)[1:] if self._parameters else _NO_PARAMETERS
        if (u := self._law(t, values, z)) is None:
            self._checked(z)
            raise InputError(f"The time must be a finite number, not {t}.")
        return u

    def _arrays(self) -> dict[str, Any]:
        return self.train.arrays() | {"horizon": self.horizon, "anchored": self.anchored}

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        train = TrainLaw.from_arrays(stored)
        return cls(*stored_interface(stored), train, float(stored["horizon"]), anchored=bool(stored["anchored"]))


def portable(train: TensorTrain, name: str, mu: ArrayLike | None) -> tuple[TensorTrain, list[str]]:
    return train, []
