"""The states of one test sample side by side, from the arrays of pictures.npz."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import LinearTriInterpolator, Triangulation

from spod_fenicsx.arrays import Array

_WIDTH = 10.5  # inches
_RASTER_POINTS = 40_000  # on which streamlines are traced
FLOW_CAPTIONS = {"velocity": "Speed and streamlines", "vorticity": "Vorticity", "temperature": "Temperature"}


def field_pictures(arrays: Mapping[str, Array], best: str) -> dict[str, Figure]:
    """A figure for each field, by its caption."""
    if "points" not in arrays:
        return {}
    points, cells = arrays["points"], arrays["triangles"]
    grid = Triangulation(*points.T, cells) if points.shape[1] == 2 else None
    view = f": {arrays['view']}" if "view" in arrays else ""
    known = {"uncontrolled": "uncontrolled", "rig": "rig", "best": f"best ({best})", "optimal": "optimal", "tt": "tt"}
    titles = {name: title for name, title in known.items() if name in arrays["names"] and name != best}
    titles["initial"] = "start"
    figures = {}
    for field in (key.removeprefix("initial.") for key in arrays if key.startswith("initial.")):
        panels = {title: arrays.get(f"{name}.{field}") for name, title in titles.items()}
        caption = FLOW_CAPTIONS.get(field, f"{field.replace('_', ' ').capitalize()}, each on its own scale")
        figure = _curves(points, cells, panels) if grid is None else _compare(grid, panels, field, 3 if view else None)
        figures[caption + view] = figure
    return figures


def draw_curve(axes: Any, points: Array, intervals: Array, values: Array) -> None:
    """A field on a line, which may have gaps."""
    axes.add_collection(LineCollection(np.stack([points[intervals, 0], values[intervals]], axis=-1), capstyle="round"))
    axes.axhline(0, color="black", linewidth=0.6)
    axes.autoscale_view()
    axes.grid(color="#e5e7eb")
    axes.set_xlabel("x")


def _curves(points: Array, intervals: Array, panels: dict[str, Array | None]) -> Figure:
    figure = Figure((_WIDTH, 2.6), layout="constrained")
    for place, (title, values) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), place)
        axes.set_title(title, fontsize=10)
        axes.tick_params(labelsize=8)
        if values is None:
            axes.set_axis_off()
            axes.text(0.5, 0.5, "no result", color="#b42318", ha="center", transform=axes.transAxes)
        else:
            draw_curve(axes, points, intervals, values)
    return figure


def _compare(grid: Triangulation, panels: dict[str, Array | None], field: str, columns: int | None) -> Figure:
    """Flows share a colour scale. Scalar states do not, since control takes them down by decades."""
    shape = np.ptp(grid.y) / np.ptp(grid.x)
    columns = columns or (len(panels) if shape > 0.7 else 2)
    rows = -(-len(panels) // columns)
    shared = flow_colours(panels, field) if field in FLOW_CAPTIONS else None
    height = min(shape * _WIDTH / columns, 5) + (0.35 if shared else 0.9)
    figure = Figure((_WIDTH, rows * height + (0.5 if shared else 0)), layout="constrained")
    cells, sides = np.nonzero(grid.neighbors < 0)
    ends = np.column_stack([grid.triangles[cells, sides], grid.triangles[cells, (sides + 1) % 3]])
    outline = np.stack([grid.x[ends], grid.y[ends]], axis=-1)

    for place, (title, values) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, place, aspect="equal")
        axes.set_axis_off()
        axes.set_title(title, fontsize=10)
        axes.add_collection(LineCollection(outline, colors="#374151", linewidths=0.8, clip_on=False))
        axes.set(xlim=(grid.x.min(), grid.x.max()), ylim=(grid.y.min(), grid.y.max()))
        if values is None:
            axes.text(0.5, 0.5, "no result", color="#b42318", ha="center", transform=axes.transAxes)
            continue
        colours = shared or state_colours(values)
        filled = axes.tricontourf(grid, scalar_field(values), **colours)
        if field == "velocity":
            draw_streamlines(axes, grid, values[:, :2])
        if not shared:
            ticks = colours["levels"][[0, -1]]
            figure.colorbar(filled, location="bottom", shrink=0.6, aspect=12, ticks=ticks, format="%.3g")
    if shared:
        low, high = shared["levels"][[0, -1]]
        ticks = [tick for tick in MaxNLocator(6).tick_values(low, high) if low <= tick <= high]
        figure.colorbar(filled, ax=figure.axes, location="bottom", shrink=0.5, aspect=45, ticks=ticks)
    return figure


def scalar_field(values: Array) -> Array:
    return np.linalg.norm(values, axis=1) if values.ndim == 2 else values


def flow_colours(panels: dict[str, Array | None], field: str) -> dict[str, Any]:
    """The start and the uncontrolled run set the scale; another may widen it, but not drown them."""
    if field == "temperature":
        known = np.concatenate([values for values in panels.values() if values is not None])
        return state_colours(known) | {"cmap": "RdYlBu_r"}
    # Vorticity is singular at corners and peaks on walls, which would leave the rest blank.
    peaks = {
        title: np.quantile(np.abs(scalar_field(values)), 0.96 if field == "vorticity" else 1)
        for title, values in panels.items()
        if values is not None
    }
    limit = min(max(peaks.values()), 2 * max(peaks["start"], peaks.get("uncontrolled", 0)) or np.inf) or 1.0
    if field == "velocity":
        return {"levels": np.linspace(0, limit, 33), "cmap": "viridis", "extend": "max"}
    return {"levels": np.linspace(-limit, limit, 52), "cmap": "RdBu_r", "extend": "both"}


def state_colours(values: Array) -> dict[str, Any]:
    """The margin keeps a constant state from showing its rounding errors."""
    margin = 0.005 * np.abs(values).max() or 1.0
    return {"levels": np.linspace(values.min() - margin, values.max() + margin, 32), "cmap": "viridis"}


def draw_streamlines(axes: Any, grid: Triangulation, velocity: Array) -> None:
    """The interpolator masks what lies outside the triangles, so lines end at holes and walls."""
    if not velocity.any():
        return
    stretch = np.sqrt(np.ptp(grid.x) / np.ptp(grid.y))
    x, y = (
        np.linspace(along.min(), along.max(), 2 + int(np.sqrt(_RASTER_POINTS) * factor))
        for along, factor in ((grid.x, stretch), (grid.y, 1 / stretch))
    )
    with suppress(RuntimeError):  # matplotlib cannot search a mesh with a slit; the speed is still shown
        u, v = (LinearTriInterpolator(grid, component)(*np.meshgrid(x, y)) for component in velocity.T)
        axes.streamplot(x, y, u, v, density=0.65, color="white", linewidth=0.5, arrowsize=0.5)
