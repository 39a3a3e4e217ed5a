"""Two slices of a solid, laid out in one plane as in a technical drawing: the side view, and below it the top view."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array

# For each slice, the directions to the right, upwards and towards the viewer.
_FRAMES = np.array([[[1, 0, 0], [0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 0, -1], [0, 1, 0]]])
# By how many of a tetrahedron's corners lie behind the plane, these first: the triangles, as the edges that they cut.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
_GAP = 0.15


class Slices:
    """Like a plane triangulation: `points` (n, 2), anticlockwise `triangles`, and `fields`. `view` says where.

    Each plane has half of the tetrahedra on either side, so it passes where the mesh is fine.
    """

    def __init__(self, points: Array, tetrahedra: Array, fields: Callable[[Array], dict[str, Array]]) -> None:
        centres = points[tetrahedra].mean(axis=1)
        levels = [np.quantile(centres @ frame[2], 0.5, method="lower") for frame in _FRAMES]
        cuts = [_cut(points @ frame[2] - level, tetrahedra) for frame, level in zip(_FRAMES, levels, strict=True)]
        self._fields, self._samplers = fields, [sampler for sampler, _ in cuts]
        side, top = (sampler @ points @ frame[:2].T for sampler, frame in zip(self._samplers, _FRAMES, strict=True))
        top[:, 1] += side[:, 1].min() - top[:, 1].max() - _GAP * np.ptp(points[:, 1:], axis=0).max()
        self.points = np.vstack([side, top])
        self.triangles = triangles = np.vstack([cuts[0][1], len(side) + cuts[1][1]])
        clockwise = np.linalg.det(self.points[triangles[:, 1:]] - self.points[triangles[:, :1]]) < 0
        triangles[clockwise] = triangles[clockwise, ::-1]
        self.view = f"the plane z = {levels[0]:.3g}, and below it y = {levels[1]:.3g} with z downwards"

    def fields(self, state: Array) -> dict[str, Array]:
        """Vectors are given in each slice's own frame. Of the vorticity, only its part towards the viewer."""
        sliced = {}
        for name, values in self._fields(state).items():
            parts = [sampler @ values for sampler in self._samplers]
            if values.ndim == 2:
                parts = [part @ frame.T for part, frame in zip(parts, _FRAMES, strict=True)]
            sliced[name] = np.concatenate(parts)[:, 2] if name == "vorticity" else np.concatenate(parts)
        return sliced


def _cut(heights: Array, tetrahedra: Array) -> tuple[sparse.csr_array, Array]:
    """Where the heights vanish: the map from values at the points to those on the cut edges, and the triangles."""
    ordered = np.take_along_axis(tetrahedra, np.argsort(heights[tetrahedra], axis=1), axis=1)
    behind = (heights[tetrahedra] < 0).sum(axis=1)
    crossed = np.vstack([ordered[behind == count][:, cut].reshape(-1, 2) for count, cut in _CUTS.items()])
    edges, triangles = np.unique(crossed, axis=0, return_inverse=True)
    low, high = heights[edges].T
    weights = np.column_stack([high, -low]) / (high - low)[:, None]
    rows = np.arange(len(edges)).repeat(2)
    sampler = sparse.csr_array((weights.ravel(), (rows, edges.ravel())), (len(edges), len(heights)))
    return sampler, triangles.reshape(-1, 3)
