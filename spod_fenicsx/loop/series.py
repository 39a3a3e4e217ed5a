"""The time series of a closed loop, and the figures of its last fifth."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from spod_fenicsx.arrays import Array
from spod_fenicsx.ownership import require_ours
from spod_fenicsx.storage import PathLike, write_text

_BATCHES = 10


@dataclass(frozen=True, eq=False)
class Series:
    """A row for each time step, which ends at the time `t`.

    `controls` (steps, inputs) are what the actuator delivered, and `power` its rate of work. `readings`
    (steps, sensors) are those that the latest command was made from, with their errors. `running_cost`, each of
    the `outputs` by name, and `trusted` are (steps,). Without a controller nothing is trusted.
    """

    dt: float
    running_cost: Array
    controls: Array
    outputs: dict[str, Array]
    readings: Array
    trusted: Array
    power: Array

    @property
    def t(self) -> Array:
        return self.dt * np.arange(1, 1 + len(self.running_cost))

    @property
    def cost(self) -> float:
        """J, the integral of the running cost."""
        return float(self.dt * self.running_cost.sum())

    def figures(self) -> dict[str, Any]:
        """The cost and, over the last fifth: the mean running cost with its standard error, the mean power, and each
        output's mean, standard deviation and dominant frequency in cycles per unit of time."""
        late = {name: last_fifth(values) for name, values in self.outputs.items()}
        return {
            "cost": self.cost,
            "late_cost": float(last_fifth(self.running_cost).mean()),
            "late_cost_error": _standard_error(last_fifth(self.running_cost)),
            "power": float(last_fifth(self.power).mean()),
            "outputs": {name: float(values.mean()) for name, values in late.items()},
            "output_deviations": {name: float(values.std()) for name, values in late.items()},
            "output_frequencies": {name: dominant_frequency(values, self.dt) for name, values in late.items()},
        }

    def save(self, path: PathLike) -> None:
        """Write a CSV file to `path`: t, running_cost, u_1, ..., the outputs, reading_1, ..., and trusted as 0 or 1."""
        require_ours([Path(path)])
        inputs = [f"u_{k + 1}" for k in range(self.controls.shape[1])]
        readings = [f"reading_{k + 1}" for k in range(self.readings.shape[1])]
        # A spreadsheet would run a name that looks like a formula.
        names = ["'" * name.startswith(("=", "+", "-", "@", "\t", "\r")) + name for name in self.outputs]
        numbers = np.column_stack([self.running_cost, self.controls, *self.outputs.values(), self.readings])
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["t", "running_cost", *inputs, *names, *readings, "trusted"])
        for t, row, trusted in zip(self.t, numbers.tolist(), self.trusted, strict=True):
            writer.writerow([f"{t:.12g}", *row, int(trusted)])
        write_text(path, text.getvalue())

    def __repr__(self) -> str:
        late = last_fifth(self.running_cost).mean()
        return f"<Series: {len(self.running_cost)} steps of {self.dt:g}, cost {self.cost:.6g}, late cost {late:.6g}>"


def last_fifth(values: Array) -> Array:
    return values[-max(1, len(values) // 5) :]


def _standard_error(values: Array) -> float:
    """Of the mean, from those of equal batches. It holds if a batch is much longer than the correlation time."""
    means = [batch.mean() for batch in np.array_split(values, min(_BATCHES, len(values)))]
    return float(np.std(means, ddof=1) / np.sqrt(len(means))) if len(means) > 1 else 0.0


def smooth_mean(values: Array) -> Array:
    """Along the first axis, under a Hann window. A plain mean over a few periods depends on the phase at its ends."""
    return np.asarray(np.average(values, axis=0, weights=np.hanning(len(values) + 2)[1:-1]))


def dominant_frequency(values: Array, dt: float) -> float:
    """In cycles per unit of time: that of the sine which, with a constant, fits best. Zero if nothing oscillates.

    A spectrum's peak is too blunt on a window of a few periods, so it only starts the search.
    """
    count, centred = len(values), values - values.mean()
    if count < 5 or centred.std() <= 1e-9 * np.abs(values).max():
        return 0.0

    def misfit(cycles: float) -> float:
        phase = 2 * np.pi * cycles * np.arange(count) / count
        waves = np.column_stack([np.ones(count), np.cos(phase), np.sin(phase)])
        return float(np.linalg.norm(centred - waves @ np.linalg.lstsq(waves, centred)[0]))

    peak = np.abs(np.fft.rfft(centred, 8 * count)).argmax() / 8
    bounds = max(peak - 0.6, 0.05), min(peak + 0.6, count / 2)
    cycles = scipy.optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-5}).x
    return float(cycles / (count * dt)) if cycles > 0.5 else 0.0  # less than half a period is a drift
