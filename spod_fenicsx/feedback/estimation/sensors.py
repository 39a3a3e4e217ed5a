"""What a rig reads."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.measurement import Measurement
from spod_fenicsx.storage import StoredArrays

if TYPE_CHECKING:  # a stored controller loads without pydantic
    from spod_fenicsx.case.settings import Sensors as Settings


@dataclass(frozen=True)
class Sensors:
    """The `entries` of the state, then the named `outputs`. A reading's noise is a share of its `scales`."""

    entries: Array
    scales: Array
    outputs: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return len(self.scales)

    def deviations(self, settings: "Settings") -> Array:
        """Of each reading's noise."""
        if settings.deviation is None:
            return settings.noise * self.scales
        return for_each_sensor(settings.deviation, self.count, "deviation")

    def measurement(self, dofs: int, parameters: int, space: str) -> Measurement:
        selection = np.zeros((self.count, dofs))
        selection[np.arange(len(self.entries)), self.entries] = 1
        return Measurement(selection, np.zeros((self.count, 1 + parameters)), space)

    def describe(self, model: ReducedModel) -> dict[str, Any]:
        points, components = model.coordinates[self.entries], model.components[self.entries].tolist()
        # A name gives a place to a millionth of the domain, or better.
        rounded = points.round(max(6, 6 - int(np.floor(np.log10(np.ptp(model.coordinates, axis=0).max() or 1.0)))))
        names = [
            f"component {component} at {tuple(point)}"
            for point, component in zip(rounded.tolist(), components, strict=True)
        ]
        return {"sensors": [*names, *self.outputs], "points": points.tolist(), "components": components}

    def arrays(self) -> dict[str, Any]:
        return {
            "sensors": self.entries,
            "sensor_scales": self.scales,
            "sensor_outputs": np.array(self.outputs, dtype=str),
        }

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        return cls(stored["sensors"], stored["sensor_scales"], tuple(map(str, stored["sensor_outputs"])))


def entry_scales(model: ReducedModel, entries: Array) -> Array:
    """What the noise of these entries of the state is a share of: how much their field varied in training."""
    return model.provenance["state_rms"] * model.entry_sizes[entries]


def output_scales(model: ReducedModel, names: tuple[str, ...], values: Array) -> Array:
    """The same for outputs, from their values (points, outputs). What the fields' levels add to them is left out."""
    levels = model.provenance.get("output_levels", {})
    return np.mean((values - [levels.get(name, 0.0) for name in names]) ** 2, axis=0) ** 0.5


def for_each_sensor(given: tuple[float, ...] | None, count: int, key: str) -> Array:
    """(count,) from a case's one number for all sensors, or one for each. Zero if it gives none."""
    if given is not None and len(given) not in (1, count):
        raise InputError(
            f"sensors.{key} has {len(given)} numbers, and there are {count} readings. Give one number for all, or one "
            "for each: first every component at each point, then the outputs."
        )
    return np.full(count, given or 0.0, dtype=float)


def entries_at(coordinates: Array, points: ArrayLike) -> Array:
    """The entries, all components, of the node nearest to each of the points (count, dimensions)."""
    dofs: list[int] = []
    for point in np.asarray(points, dtype=float):
        if len(point) != coordinates.shape[1]:
            raise InputError(f"The sensor at {point.tolist()} needs {coordinates.shape[1]} coordinate(s). Correct it.")
        distances = np.linalg.norm(coordinates - point, axis=1)
        from_node = np.linalg.norm(coordinates - coordinates[distances.argmin()], axis=1)
        if distances.min() > 2 * from_node[from_node > 0].min():
            raise InputError(f"The sensor at {point.tolist()} lies outside the mesh. Move it inside.")
        dofs += np.flatnonzero(from_node == 0).tolist()
    return np.array(list(dict.fromkeys(dofs)), dtype=int)
