"""A picture of a spectrum and of its leading eigenmode."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from spod_fenicsx.arrays import Array
from spod_fenicsx.report.field_pictures import draw_curve


def stability_picture(
    eigenvalues: Array, points: Array, triangles: Array, fields: Mapping[str, Array], view: str = ""
) -> Figure:
    """`fields` are the leading mode's at the points; the last scalar one is drawn. `view` names any slices."""
    on_line = points.shape[1] == 1
    width, height = (1, 1) if on_line else np.ptp(points, axis=0)
    wide = width > 2 * height
    figure = Figure((9, 3.6 + 9 * height / width) if wide else (10, 4.4), layout="constrained")
    spectrum, mode = figure.subplots(2, height_ratios=[3, 9 * height / width]) if wide else figure.subplots(1, 2)
    colours = np.where(eigenvalues.real > 0, "#d52b00", "#0072b2")
    spectrum.scatter(eigenvalues.real, eigenvalues.imag, c=colours, zorder=3)
    spectrum.axvline(0, color="black", linewidth=0.8)
    spectrum.grid(color="#e5e7eb")
    spectrum.set(xlabel="growth rate", ylabel="angular frequency", title="Rightmost eigenvalues")

    name, values = [(name, values) for name, values in fields.items() if values.ndim == 1][-1]
    mode.set_title(f"The mode of {eigenvalues[0]:.4g}: its {name}")
    if on_line:
        draw_curve(mode, points, triangles, values)
        return figure
    limit = np.quantile(np.abs(values), 0.99) or 1.0
    levels = np.linspace(-1.01 * limit, 1.01 * limit, 42)
    mode.tricontourf(Triangulation(*points.T, triangles), values, levels=levels, cmap="RdBu_r", extend="both")
    mode.set(aspect="equal", xlabel=f"x, in {view}" if view else "x", ylabel="y")
    if view:
        mode.yaxis.set_visible(False)
        mode.xaxis.label.set_size(8)
    return figure
