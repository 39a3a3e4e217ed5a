"""A picture of a mesh and its boundary groups."""

from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from spod_fenicsx.arrays import Array
from spod_fenicsx.ownership import MARK

if TYPE_CHECKING:
    from spod_fenicsx.fem.mesh import MeshData

_WIDTH = 10.0  # inches
_LEGEND_COLUMNS = 4
_HUES = (0, 1, 2, 3, 9, 8, 4, 5, 6)  # of tab20, without the cells' grey; neighbours contrast
# Elevation and azimuth of two opposite views of a solid.
_VIEWS = ((25, -40), (-25, 140))

type _Entries = list[tuple[str, Array, Any]]


def draw_mesh(data: "MeshData", path: Path | IO[bytes]) -> None:
    """Save a PNG. Where groups overlap, the smaller lies on the larger."""
    entries = _entries(data)
    figure = Figure(layout="constrained")
    draw = (_draw_line, _draw_plane, _draw_solid)[data.dimension - 1]
    height = draw(figure, data, sorted(entries, key=lambda entry: -entry[1].sum()))
    figure.set_size_inches(_WIDTH, height + 1 + 0.25 * np.ceil(len(entries) / _LEGEND_COLUMNS))
    figure.suptitle(data.summary)
    legend = figure.legend(
        [Line2D([], [], color=colour, linewidth=4) for _, _, colour in entries],
        [f"{label}: {facets.sum()} {data.facet_name}" for label, facets, _ in entries],
        loc="outside lower center",
        ncols=_LEGEND_COLUMNS,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.savefig(path, format="png", dpi=160, bbox_inches="tight", metadata={"Software": MARK})


def _draw_line(figure: Figure, data: "MeshData", entries: _Entries) -> float:
    """Like the next two, it returns the height that it needs, in inches."""
    axes = figure.subplots()
    ends = data.points[data.cells[:, :2], 0].T
    axes.plot(ends, 0 * ends, color="0.65", marker="|")
    for layer, (_, facets, colour) in enumerate(entries):
        places = data.points[data.boundary[facets, 0], 0]
        axes.scatter(places, 0 * places, s=200 * 0.7**layer, color=colour, zorder=3)
    axes.set(xlabel="x", yticks=[])
    return 0.6


def _draw_plane(figure: Figure, data: "MeshData", entries: _Entries) -> float:
    axes = figure.subplots()
    width, height = np.ptp(data.points, axis=0)
    thickness = min(0.5, 25 / np.sqrt(len(data.cells)))
    axes.add_collection(LineCollection(_curves(data, data.sides), colors="0.65", linewidths=thickness))
    layers = np.zeros(len(data.boundary), dtype=int)  # how many groups already lie on each edge
    for _, edges, colour in entries:
        curves, widths = _curves(data, data.boundary[edges]), 4.5 * 0.5 ** layers[edges]
        axes.add_collection(LineCollection(curves, colors=[colour], linewidths=widths, capstyle="round"))
        layers += edges
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    axes.margins(0.02 * max(height / width, 1) ** 0.5, 0.02 * max(width / height, 1) ** 0.5)
    return float(min(_WIDTH * height / width, 7))


def _draw_solid(figure: Figure, data: "MeshData", entries: _Entries) -> float:
    """The largest group is see-through, since it is usually the wall around all else."""
    colours = np.zeros((len(data.boundary), 4))
    for layer, (_, facets, colour) in enumerate(entries):
        colours[facets] = to_rgba(colour, 0.9 if layer else 0.15)
    faces = data.points[data.boundary[:, : data.facet_corners]]
    limits = dict(zip(("xlim", "ylim", "zlim"), np.quantile(data.points, [0, 1], axis=0).T, strict=True))
    for place, (elevation, azimuth) in enumerate(_VIEWS, 1):
        axes = figure.add_subplot(1, len(_VIEWS), place, projection="3d")
        axes.view_init(elevation, azimuth, vertical_axis="y")
        axes.add_collection3d(Poly3DCollection(faces, facecolors=colours, edgecolors=(0, 0, 0, 0.25), linewidths=0.2))
        axes.set(xlabel="x", ylabel="y", zlabel="z", **limits)
        axes.set_box_aspect(np.ptp(data.points, axis=0), zoom=0.9)
        axes.locator_params(nbins=3)
        axes.grid(False)
    return 4.0


def _entries(data: "MeshData") -> _Entries:
    """Each group's label, its mask over the boundary's facets, and its colour."""
    shades = colormaps["tab20"].colors
    colours = [shades[2 * hue + pale] for pale in (0, 1) for hue in _HUES]
    entries = [(group.label, data.membership[:, i], colours[i % len(colours)]) for i, group in enumerate(data.groups)]
    ungrouped = ~data.membership.any(axis=1)
    return [*entries, ("in no group", ungrouped, "black")] if ungrouped.any() else entries


def _curves(data: "MeshData", sides: Array) -> Array:
    """(sides, points along one, 2); a second-order side is the parabola through its three nodes."""
    if data.order == 1:
        return data.points[sides]
    s = np.linspace(0, 1, 5)
    return np.column_stack([(1 - s) * (1 - 2 * s), s * (2 * s - 1), 4 * s * (1 - s)]) @ data.points[sides]
