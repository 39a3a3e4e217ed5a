"""One field of several states, on one colour scale. The panels can be drawn again, for the frames of an animation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from spod_fenicsx.arrays import Array
from spod_fenicsx.report.field_pictures import (
    FLOW_CAPTIONS,
    draw_streamlines,
    flow_colours,
    scalar_field,
    state_colours,
)

type Window = tuple[float, float, float, float]
type Limits = tuple[float, float]

_WIDTH, _TALLEST = 9.0, 3.6  # inches, of the figure and of a panel


class Panels:
    """A panel for each title, on the `points` and `cells` of a mesh. `limits`, or else `values`, set the scale."""

    def __init__(
        self,
        points: Array,
        cells: Array,
        titles: Sequence[str],
        field: str,
        values: Array,
        window: Window | None,
        limits: Limits | None,
    ) -> None:
        self._points, self._cells = points, cells
        self._mesh = Triangulation(*points.T, cells) if points.shape[1] == 2 else None
        self._colours = flow_colours({"start": values}, field) if field in FLOW_CAPTIONS else state_colours(values)
        if limits is not None:
            self._colours |= {"levels": np.linspace(*limits, len(self._colours["levels"])), "extend": "both"}
        self._label = "speed" if field == "velocity" else field.replace("_", " ")
        self._drawn: list[Any] = []
        self._bar: Any = None

        heights = self._colours["levels"] if self._mesh is None else points[:, 1]
        left, right, bottom, top = window or (points[:, 0].min(), points[:, 0].max(), heights.min(), heights.max())
        shape = 0.65 if self._mesh is None else (top - bottom) / (right - left)
        columns = min(len(titles), 3 if shape > 0.6 else 2 if shape > 0.3 or len(titles) > 3 else 1)
        rows, height = -(-len(titles) // columns), min(shape * _WIDTH / columns, _TALLEST)
        self.figure = Figure((max(columns * height / shape, 4), rows * (height + 0.3) + 0.7), layout="constrained")
        self._axes = [self.figure.add_subplot(rows, columns, place + 1) for place in range(len(titles))]
        for axes, title in zip(self._axes, titles, strict=True):
            axes.set_title(title, fontsize=10, parse_math=False)
            axes.set(xlim=(left, right), ylim=(bottom, top))
            if self._mesh is None:
                axes.set(xlabel="x", ylabel=self._label)
            else:
                axes.set_aspect("equal")
                axes.set_axis_off()
                outline = LineCollection(_outline(self._mesh), colors="#374151", linewidths=0.8, zorder=3)
                axes.add_collection(outline).set_clip_on(window is not None)

    def draw(self, fields: Sequence[Array], *, streamlines: bool = False) -> None:
        """Put these values, one array a panel, in the place of the last ones."""
        while self._drawn:
            self._drawn.pop().remove()
        for axes, values in zip(self._axes, fields, strict=True):
            if self._mesh is None:
                segments = np.stack([self._points[self._cells, 0], values[self._cells]], axis=-1)
                self._drawn.append(axes.add_collection(LineCollection(segments, capstyle="round")))
                continue
            self._drawn.append(axes.tricontourf(self._mesh, scalar_field(values), **self._colours))
            if streamlines and values.ndim == 2:
                draw_streamlines(axes, self._mesh, values[:, :2])
        if self._mesh is not None and self._bar is None:
            self._bar = self.figure.colorbar(
                self._drawn[-1], ax=self._axes, location="bottom", shrink=0.6, aspect=40, pad=0.03, label=self._label
            )
            low, high = self._colours["levels"][[0, -1]]
            self._bar.set_ticks([tick for tick in MaxNLocator(5).tick_values(low, high) if low <= tick <= high])


def _outline(mesh: Triangulation) -> Array:
    cells, sides = np.nonzero(mesh.neighbors < 0)
    ends = np.column_stack([mesh.triangles[cells, sides], mesh.triangles[cells, (sides + 1) % 3]])
    return np.stack([mesh.x[ends], mesh.y[ends]], axis=-1)
