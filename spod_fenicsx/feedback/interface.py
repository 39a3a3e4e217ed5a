"""The one interface of all controllers."""

import json
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.optimal.model import Bounds
from spod_fenicsx.reduced.measurement import Measurement
from spod_fenicsx.storage import PathLike, StoredArrays, write_arrays


class Controller(ABC):
    """u = controller(y, t=t, mu=mu): the control (inputs,) to hold from time t, within its bounds.

    `info` records how it was designed and, once it has run on the full model, how it did;
    info["flags"] lists what went wrong there.
    """

    law: ClassVar[str]
    uses_time: bool = False

    def __init__(self, measurement: Measurement, bounds: Bounds) -> None:
        self.measurement, self.bounds = measurement, bounds
        self.info: dict[str, Any] = {}

    def __call__(self, y: ArrayLike, t: float = 0.0, mu: ArrayLike | None = None) -> Array:
        return self.reduced(self.measurement(np.asarray(y), mu), t, mu)

    def reduced(self, z: ArrayLike, t: float = 0.0, mu: ArrayLike | None = None) -> Array:
        """The control for a state that is already projected, z (modes,)."""
        return self.bounds.clip(self._control(self._checked(z), t, mu))

    @property
    def modes(self) -> int:
        return len(self.measurement.projector)

    def _checked(self, z: ArrayLike) -> Array:
        state = np.asarray(z, dtype=float)
        if state.shape != (self.modes,):
            raise InputError(f"The reduced state must be shaped ({self.modes},), not {state.shape}.")
        if not np.isfinite(state).all():
            raise InputError("The state holds NaN or infinity, so there is no control for it. Check the measurement.")
        return state

    @abstractmethod
    def _control(self, z: Array, t: float, mu: ArrayLike | None) -> Array: ...

    def _memoryless(self, z: Array, t: float, mu: Array) -> Array:
        """The law as a function of its arguments alone, which is what a tensor train can learn."""
        return self.reduced(z, t, mu)

    @abstractmethod
    def _arrays(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self: ...

    def save(self, path: PathLike) -> None:
        write_arrays(path, "controller", self._entries())

    def _entries(self) -> dict[str, Any]:
        entries = {
            "law": self.law,
            "projector": self.measurement.projector,
            "offset": self.measurement.offset,
            "space": self.measurement.space,
            "lower": self.bounds.lower,
            "upper": self.bounds.upper,
            "flags": np.array(self.info.get("flags", []), dtype=str),
            "info": json.dumps(self.info),
        }
        return entries | self._arrays()


def stored_interface(stored: StoredArrays) -> tuple[Measurement, Bounds]:
    measurement = Measurement(stored["projector"], stored["offset"], str(stored["space"]))
    return measurement, Bounds(stored["lower"], stored["upper"])
