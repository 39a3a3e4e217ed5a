"""Pictures of the linear analysis: Bode and Nyquist plots, and fields on the mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from spod_fenicsx.arrays import Array
from spod_fenicsx.report.field_pictures import draw_curve

_GRID = "#e5e7eb"
MOST_OUTPUTS = 12


def bode_and_nyquist(frequencies: Array, response: Array, names: Sequence[str]) -> Figure:
    """A row for each of the first outputs, and a curve for each input. `response` is (frequencies, outputs, inputs)."""
    names = names[:MOST_OUTPUTS]
    figure = Figure((11, 0.6 + 2.3 * len(names)), layout="constrained")
    rows = figure.subplots(len(names), 3, squeeze=False, width_ratios=[3, 3, 2])
    for (gain, phase, nyquist), name, curves in zip(rows, names, response.transpose(1, 2, 0), strict=False):
        for index, curve in enumerate(curves, 1):
            (line,) = gain.semilogx(frequencies, 20 * np.log10(np.abs(curve).clip(min=1e-30)), label=f"input {index}")
            phase.semilogx(frequencies, np.degrees(np.unwrap(np.angle(curve))))
            nyquist.plot(curve.real, curve.imag, marker="o", markevery=[0], markersize=4)
            nyquist.plot(curve.real, -curve.imag, color=line.get_color(), linewidth=0.6, linestyle=":")
        gain.set_ylabel(name, parse_math=False)
        nyquist.set_aspect("equal", adjustable="datalim")
    for axes in rows.flat:
        axes.grid(color=_GRID)
    titles = "Gain in dB", "Phase in degrees", "Nyquist plot, from the dot"
    for first, last, title, label in zip(
        rows[0], rows[-1], titles, [*["angular frequency"] * 2, "real part"], strict=True
    ):
        first.set_title(title)
        last.set_xlabel(label)
    if response.shape[2] > 1:
        figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure


def gains_and_fields(
    frequencies: Array, gains: Array, points: Array, triangles: Array, fields: Mapping[str, Array]
) -> Figure:
    """The resolvent's gains, above four scalar `fields` at the points, by their titles."""
    width, height = (2, 1) if points.shape[1] == 1 else np.ptp(points, axis=0)
    each = float(np.clip(5.2 * height / width, 0.8, 3.6)) + 0.5
    figure = Figure((11, 2.6 + 2 * each), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[2.6, 2 * each])
    curve = top.subplots()
    curve.loglog(frequencies, gains, marker="o", markersize=3)
    curve.grid(color=_GRID)
    curve.set(xlabel="angular frequency", ylabel="gain", title="The resolvent's largest gain")
    for axes, (title, values) in zip(bottom.subplots(2, 2).flat, fields.items(), strict=True):
        axes.set_title(title, fontsize=10)
        if points.shape[1] == 1:
            draw_curve(axes, points, triangles, values)
        else:
            _draw_field(axes, Triangulation(*points.T, triangles), values)
    return figure


def _draw_field(axes: Any, grid: Triangulation, values: Array) -> None:
    """A field of one sign is a size, and runs from white to dark."""
    limit = np.abs(values).max() or 1.0
    lowest, colours = (-limit, "RdBu_r") if values.min() < -0.2 * limit else (0.0, "Purples")
    axes.set_facecolor("#bbbbbb")
    axes.tricontourf(grid, values, levels=np.linspace(lowest, limit, 42), cmap=colours, extend="both")
    axes.set_aspect("equal")
