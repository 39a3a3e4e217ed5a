"""The box on which a tensor train lives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError

_MARGIN = 1.05
_PROBES = 300
# A smooth law in a box stays within this multiple of its 90% quantile; near a pole it does not.
_TAME = 3.0


def box_coordinates(directions: Array, visited: Array) -> Array:
    """Rows of the map from x = [1, t, mu, z] to [-1, 1] along `directions` (d, len(x)) that holds `visited`."""
    values = visited @ directions.T
    middle, half = (values.max(0) + values.min(0)) / 2, (values.max(0) - values.min(0)) / 2
    # t, mu and z have different units, so only a side that is all rounding gets a length from the others.
    timeless = directions[:, 1] == 0
    longest = half.max(where=timeless, initial=0.0) or 1.0
    half = np.where(half > 1e-13 * longest * timeless, half, 1e-8 * longest) * np.where(timeless, _MARGIN, 1.0)
    coordinates = directions / half[:, None]
    coordinates[:, 0] = -middle / half
    return coordinates


@dataclass(frozen=True)
class Box:
    """An axis-aligned box in the entries `variables` of x, around the points `visited`."""

    variables: Array
    visited: Array

    @property
    def coordinates(self) -> Array:
        return box_coordinates(np.eye(self.visited.shape[1])[self.variables], self.visited)

    def points(self, s: Array) -> Array:
        """x at box coordinates s (points, d); the other entries are those of the first visited point."""
        coordinates = self.coordinates
        x = np.tile(self.visited[0].astype(float), (len(s), 1))
        x[:, self.variables] = (s - coordinates[:, 0]) / coordinates[np.arange(s.shape[1]), self.variables]
        return x

    def including(self, points: Array) -> "Box":
        both = np.vstack([self.visited, points])
        return Box(self.variables, np.array([both.min(0), both.max(0)]))

    def holds(self, points: Array) -> bool:
        return bool(np.abs(points @ self.coordinates.T).max() <= 1 + 1e-12)


def pole_free_boxes(
    teacher: Callable[[Array], Array], paths: Sequence[Array], variables: Array, seed: int
) -> list[Box]:
    """Growing boxes around the paths, each (steps, len(x)), leaving out those that would bring in a pole.

    An SDRE law has poles where the frozen system cannot be stabilised, and the pivots of a cross chase them.
    The paths come easiest first, and the first is always kept.
    """
    # Probes crowd towards the faces, as Gauss nodes do.
    probes = np.cos(np.random.default_rng(seed).uniform(0, np.pi, (_PROBES, len(variables))))

    def is_tame(box: Box) -> bool:
        try:
            sizes = np.array([np.linalg.norm(teacher(x)) for x in box.points(probes)])
        except NumericalError:
            return False
        return bool(sizes.max() <= _TAME * np.quantile(sizes, 0.9))

    boxes = [Box(variables, paths[0])]
    all_tame = is_tame(boxes[0].including(np.vstack(paths)))
    for path in paths[1:]:
        if not boxes[-1].holds(path) and (all_tame or is_tame(boxes[-1].including(path))):
            boxes.append(boxes[-1].including(path))
    return boxes
