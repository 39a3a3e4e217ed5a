"""A rig's sensors as function objects of OpenFOAM, and their readings from the tables that those write."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.exporters.openfoam.names import FUNCTIONS, in_space, patch_list, vector
from spod_fenicsx.exporters.wiring import Entry

# A sensor on a wall may lie just outside another mesh. So each has neighbours, this share of the domain away.
_NEARBY = 1e-3
# OpenFOAM writes a value beyond this for a point that it did not find.
_NOT_FOUND = 1e30
_MEAN_PRESSURE = "rigMeanPressure"
_TABLES = {
    "velocity": "U",
    "pressure": "p",
    "force": "force*.dat",
    "moment": "moment*.dat",
    "volume flux": "surfaceFieldValue*.dat",
}


def function_objects(wiring: Entry) -> dict[str, Entry]:
    """The entries of one function object for each sensor, by name."""
    found = {_name(index): _function(wiring, index) for index in range(len(wiring["sensors"]))}
    if _needs_mean(wiring):
        found[_MEAN_PRESSURE] = _field_value("volFieldValue", operation="volAverage", fields="(p)")
    return found


def _name(index: int) -> str:
    return f"rigReading{index + 1}"


def _needs_mean(wiring: Entry) -> bool:
    reads_pressure = any(sensor.get("quantity") == "pressure" for sensor in wiring["sensors"])
    return reads_pressure and wiring.get("pressure_level") == "mean"


def _field_value(kind: str, **entries: str) -> Entry:
    return {"type": kind, "libs": '("libfieldFunctionObjects.so")', "writeFields": "false", "log": "false"} | entries


def _function(wiring: Entry, index: int) -> Entry:
    sensor = wiring["sensors"][index]
    match quantity := sensor.get("quantity"):
        case "velocity" | "pressure":
            return {
                "type": "probes",
                "libs": '("libsampling.so")',
                "fields": f"({_TABLES[quantity]})",
                "interpolationScheme": "cellPoint",
                "probeLocations": f"({' '.join(map(vector, _cluster(wiring, sensor['position'])))})",
            }
        case "moment" if "centre" not in sensor:
            cure = "Give that output a centre, and fit the rig again."
        case "force" | "moment":
            return {
                "type": "forces",
                "libs": '("libforces.so")',
                "patches": patch_list(sensor["groups"]),
                "rho": "rhoInf",
                "rhoInf": "1",
                "CofR": vector(sensor.get("centre", (0, 0))),
                "log": "false",
            }
        case "volume flux" if len(sensor["groups"]) == 1:
            name = patch_list(sensor["groups"])[1:-1]
            return _field_value("surfaceFieldValue", regionType="patch", name=name, operation="sum", fields="(phi)")
        case _:
            cure = "It reads velocities, pressures, forces, moments and the volume flux through one patch."
    raise InputError(f"The OpenFOAM coupling cannot read sensor {index + 1} ({quantity or 'of unknown kind'}). {cure}")


def _cluster(wiring: Entry, position: list[float]) -> list[list[float]]:
    """The position, then its neighbours along each axis."""
    if "domain" in wiring:
        size = np.ptp(wiring["domain"], axis=0).min()
    else:
        size = max(np.abs(sensor.get("position", 0.0)).max() for sensor in wiring["sensors"])
    steps = _NEARBY * size * np.eye(len(position))
    return [position, *(position + steps).tolist(), *(position - steps).tolist()]


class Readings:
    """The sensors of a running case. OpenFOAM gives sums over its whole `depth`, and a 2D rig expects them per unit."""

    def __init__(self, wiring: Entry, case: Path, depth: float, files: ExitStack) -> None:
        def opened(name: str, pattern: str) -> TextIO:
            tables = list(case.glob(f"postProcessing/{name}/*/{pattern}"))
            if not tables:
                raise InputError(f"OpenFOAM wrote nothing for {name}. See its warnings, and check {FUNCTIONS}.")
            return files.enter_context(max(tables, key=lambda path: path.stat().st_mtime_ns).open())

        self._sensors, self._depth = wiring["sensors"], depth
        self._tables = [opened(_name(index), _TABLES[each["quantity"]]) for index, each in enumerate(self._sensors)]
        self._mean = opened(_MEAN_PRESSURE, "volFieldValue*.dat") if _needs_mean(wiring) else None

    def latest(self) -> tuple[float, Array]:
        """The time of the step that has just ended, and the readings (sensors,) then."""
        rows = [_last_row(table) for table in self._tables]
        level = _last_row(self._mean)[1] if self._mean else 0.0
        values = [self._value(index, row[1:], level) for index, row in enumerate(rows)]
        return float(rows[0][0]), np.array(values) * [sensor.get("scale", 1.0) for sensor in self._sensors]

    def _value(self, index: int, row: Array, level: float) -> float:
        sensor = self._sensors[index]
        match sensor["quantity"]:
            case "force":
                return float(row[:3] @ in_space(sensor["direction"]) / self._depth)
            case "moment":
                return float(row[2] / self._depth)
            case "volume flux":
                return float(-row[0] / self._depth)
        values = row[sensor["component"] :: 3] if sensor["quantity"] == "velocity" else row - level
        found = ~(np.abs(values) > _NOT_FOUND)
        if not found.any():
            raise InputError(
                f"Sensor {index + 1}, at {vector(sensor['position'])}, lies outside OpenFOAM's mesh. Give the mesh "
                "the coordinates of the rig's case. In 2D, the plane z = 0 must lie inside it."
            )
        return float(values[0] if found[0] else values[found].mean())


def _last_row(table: TextIO) -> Array:
    rows = [line for line in table.readlines() if line.strip() and not line.startswith("#")]
    if not rows:
        raise InputError(f"OpenFOAM added no row to {table.name} in this time step. Export {FUNCTIONS} again.")
    return np.array(re.sub(r"[()]", " ", rows[-1]).split(), dtype=float)
