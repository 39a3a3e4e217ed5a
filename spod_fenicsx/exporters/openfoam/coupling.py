"""The closed loop of a rig and an OpenFOAM case. Exported scripts call `main`, so its arguments must stay."""

import csv
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError, SpodError
from spod_fenicsx.exporters.datasheet import period_of
from spod_fenicsx.exporters.openfoam.solver import run_solver, time_step
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.feedback.timing import Actuator, Timing

SERIES = "postProcessing/rig.csv"


def main(rig_file: Path, command: Sequence[str]) -> int:
    """Run the solver's `command` in the present folder under the exported rig, and return an exit code."""
    try:
        if not command or command[0].startswith("-"):
            raise InputError("Name the solver's command, as in: python rig/couple.py pimpleFoam")
        rig, case = read_controller(rig_file), Path()
        if not isinstance(rig, Rig) or "description" not in rig.info:
            raise InputError(f"{rig_file} was not exported for OpenFOAM. Run `spod export --format openfoam` again.")
        dt = time_step(case)
        timing = timing_at(rig, dt)
        (case / SERIES).parent.mkdir(exist_ok=True)
        with (case / SERIES).open("w", newline="", buffering=1) as series:
            run_solver(rig.info["description"], case, command, _Control(rig, timing, dt, series))
    except SpodError as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    return 0


def timing_at(rig: Rig, dt: float) -> Timing:
    """The rig's timing, counted in the solver's time steps."""
    period, timing = period_of(rig), rig.timing
    if not (dt > 0 and np.isclose(period / dt, hold := round(period / dt), rtol=1e-5, atol=0)):
        raise InputError(f"deltaT is {dt:.9g}. Choose one that divides the rig's period, {period:.9g}.")
    finer = hold / timing.hold
    return replace(timing, hold=hold, delay=round(finer * timing.delay, 9), lag=finer * timing.lag)


class _Control:
    """Is called after each of the solver's steps, and calls the rig once a period. Each call adds a row to `series`."""

    def __init__(self, rig: Rig, timing: Timing, dt: float, series: TextIO) -> None:
        self._loop, self._actuator, self._hold, self._dt = rig.start(), Actuator(timing, rig.bounds), timing.hold, dt
        self._steps, self._start, self._rows = 0, 0.0, csv.writer(series)
        inputs = (f"u_{number + 1}" for number in range(rig.bounds.inputs))
        readings = (f"reading_{number + 1}" for number in range(rig.sensors.count))
        self._rows.writerow(["t", *inputs, *readings, "trusted"])

    def __call__(self, t: float, readings: Array) -> Array:
        self._start = self._start if self._steps else t
        # OpenFOAM prints times with six digits by default.
        if abs(t - self._start - self._steps * self._dt) > self._dt / 2 + 1e-5 * abs(t):
            raise InputError(f"OpenFOAM's time step has changed before t = {t:g}. Set adjustTimeStep to no.")
        if self._steps % self._hold == 0:
            was_trusted = self._loop.trusted
            self._actuator.give(self._loop.step(readings))
            if was_trusted and not self._loop.trusted:
                print(f"The rig lost trust at t = {t:g}, as {self._loop.reason}.", file=sys.stderr)
        self._steps += 1
        u = self._actuator.act()
        self._rows.writerow([t, *u.tolist(), *readings.tolist(), int(self._loop.trusted)])
        return u
