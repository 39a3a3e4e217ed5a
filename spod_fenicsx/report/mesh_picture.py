"""A picture of a mesh and its boundary groups."""

from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spod_fenicsx.arrays import Array
from spod_fenicsx.ownership import MARK

if TYPE_CHECKING:
    from spod_fenicsx.fem.mesh import MeshData

_WIDTH = 10.0  # inches
_LEGEND_COLUMNS = 4
_HUES = (0, 1, 2, 3, 9, 8, 4, 5, 6)  # of tab20, without the cells' grey; neighbours contrast


def draw_mesh(data: "MeshData", path: Path | IO[bytes]) -> None:
    """Save a PNG. Where groups overlap, the smaller lies on the larger as a thinner line."""
    entries = _entries(data)
    width, height = np.ptp(data.points, axis=0)
    legend_height = 0.25 * np.ceil(len(entries) / _LEGEND_COLUMNS)
    figure = Figure((_WIDTH, min(_WIDTH * height / width, 7) + 1 + legend_height), layout="constrained")
    axes = figure.subplots()
    thickness = min(0.5, 25 / np.sqrt(len(data.cells)))
    axes.add_collection(LineCollection(_curves(data, data.sides), colors="0.65", linewidths=thickness))

    layers = np.zeros(len(data.boundary), dtype=int)  # how many groups already lie on each edge
    for _, edges, colour in sorted(entries, key=lambda entry: -entry[1].sum()):
        curves, widths = _curves(data, data.boundary[edges]), 4.5 * 0.5 ** layers[edges]
        axes.add_collection(LineCollection(curves, colors=[colour], linewidths=widths, capstyle="round"))
        layers += edges

    axes.set(aspect="equal", xlabel="x", ylabel="y")
    axes.set_title(f"{len(data.cells):,} {data.cell_type}s of order {data.order}")
    axes.margins(0.02 * max(height / width, 1) ** 0.5, 0.02 * max(width / height, 1) ** 0.5)
    legend = figure.legend(
        [Line2D([], [], color=colour, linewidth=4) for _, _, colour in entries],
        [f"{label}: {edges.sum()} edges" for label, edges, _ in entries],
        loc="outside lower center",
        ncols=_LEGEND_COLUMNS,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.savefig(path, format="png", dpi=160, bbox_inches="tight", metadata={"Software": MARK})


def _entries(data: "MeshData") -> list[tuple[str, Array, object]]:
    """Each group's label, its mask over the boundary's edges, and its colour."""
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
