"""Controls that ignore the state: the baselines that feedback has to beat."""

from typing import Any, Self

from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.interface import Controller, stored_interface
from spod_fenicsx.optimal.model import Bounds
from spod_fenicsx.reduced.measurement import Measurement
from spod_fenicsx.storage import StoredArrays


def step_index(t: float, dt: float) -> int:
    """The step that holds time t, forgiving the rounding of t = k dt."""
    return max(0, int(t / dt + 1e-6))


class OpenLoop(Controller):
    """Plays controls (steps, inputs), each for dt, and then holds the last."""

    law = "open-loop"
    senses = None

    def __init__(self, measurement: Measurement, bounds: Bounds, controls: Array, dt: float) -> None:
        super().__init__(measurement, bounds)
        self.controls, self.dt, self.uses_time = controls, dt, len(controls) > 1

    def _control(self, z: Array, t: float, mu: ArrayLike | None) -> Array:
        return self.controls[min(step_index(t, self.dt), len(self.controls) - 1)]

    def _arrays(self) -> dict[str, Any]:
        return {"controls": self.controls, "dt": self.dt}

    @classmethod
    def _from_arrays(cls, stored: StoredArrays) -> Self:
        return cls(*stored_interface(stored), stored["controls"], float(stored["dt"]))
