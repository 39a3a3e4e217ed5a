"""What lies between a controller and its plant: the actuator's timing, and the sensors' errors."""

from dataclasses import dataclass, replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import Control, Mismatch
from spod_fenicsx.case.settings import Sensors as Settings
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.estimation.sensors import Sensors, for_each_sensor
from spod_fenicsx.feedback.timing import Timing
from spod_fenicsx.fem.model import FullModel


@dataclass(frozen=True)
class Hardware:
    """How the real hardware differs from the case's. The controller is not told.

    The actuator's gain is `gain` times the case's, and `delay` and `lag` are times that add to the case's. Each
    sensor is off by `bias` deviations of its noise, with a random sign, and is `noise` times as noisy. An `ideal`
    actuator takes a command in every step, at once and at any rate.
    """

    gain: float = 1.0
    delay: float = 0.0
    lag: float = 0.0
    bias: float = 0.0
    noise: float = 1.0
    ideal: bool = False


AS_STATED = Hardware()


def most_of(mismatch: Mismatch, period: float) -> Hardware:
    """Every mismatch at its largest, for a controller of this period."""
    delay, lag = (period / 2 if value is None else value for value in (mismatch.delay, mismatch.lag))
    return Hardware(1 + mismatch.gain, delay, lag, mismatch.bias)


def timing_of(full: FullModel, hardware: Hardware = AS_STATED, period: float | None = None) -> Timing:
    """In the plant's time steps. A controller's own `period` takes the place of the default one."""
    control, dt = Control() if hardware.ideal else full.case.control, full.grid.dt
    if period is not None:
        if control.period is not None and not np.isclose(period, control.period, rtol=1e-4, atol=0):
            raise InputError(f"The controller must be called every {period:g}. Set control.period to that.")
        if not np.isclose(period, round(period / dt) * dt, rtol=1e-4, atol=0):
            raise InputError(
                f"The controller must be called every {period:g}, which is {period / dt:.4g} time steps. "
                f"Set time.steps to a multiple of {full.case.time.end / period:g}."
            )
        control = control.model_copy(update={"period": period})
    timing = Timing.of(control, dt, full.bounds.inputs)
    delay = round(timing.delay + hardware.delay / dt, 9)
    return replace(timing, delay=delay, lag=timing.lag + hardware.lag / dt, gain=timing.gain * hardware.gain)


class SensorErrors:
    """`errors(t)` is what one set of readings is off by: white noise, the bias, and the drift since t = 0."""

    def __init__(self, sensors: Sensors, settings: Settings, hardware: Hardware, seed: int) -> None:
        deviations, count = sensors.deviations(settings), sensors.count
        signs = np.random.default_rng([seed, 1]).choice([-1, 1], count)
        self._bias = for_each_sensor(settings.bias, count, "bias") + hardware.bias * signs * deviations
        self._drift = for_each_sensor(settings.drift, count, "drift")
        self._deviations, self._generator = hardware.noise * deviations, np.random.default_rng(seed)

    def __call__(self, t: float) -> Array:
        return self._deviations * self._generator.standard_normal(len(self._bias)) + self._bias + t * self._drift
