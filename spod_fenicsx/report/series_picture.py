"""A picture of one closed loop in time."""

import numpy as np
from matplotlib.figure import Figure

from spod_fenicsx.loop.series import Series

_MOST_OUTPUTS = 6


def series_picture(series: Series) -> Figure:
    """A panel each for the cost, the outputs, the control, its power and the readings. Red marks lost trust."""
    controlled = bool(series.controls.any() or series.trusted.any())
    panels = [("running cost", series.running_cost), *list(series.outputs.items())[:_MOST_OUTPUTS]]
    panels += [("control", series.controls), ("power", series.power)] * controlled
    panels += [("readings", series.readings)] * bool(series.readings.size)
    figure = Figure((9, 0.8 + 1.25 * len(panels)), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, values) in zip(column, panels, strict=True):
        axes.plot(series.t, values, linewidth=0.9)
        axes.set_ylabel(label, parse_math=False, fontsize=9)
        axes.grid(color="#e5e7eb")
        if controlled:
            band = {"transform": axes.get_xaxis_transform(), "color": "#d52b00", "alpha": 0.15, "linewidth": 0}
            axes.fill_between(series.t, 0, 1, where=~series.trusted, step="pre", **band)
    if series.running_cost.min() > 0 and np.ptp(np.log10(series.running_cost)) > 2:
        column[0].set_yscale("log")
    if controlled:
        share = series.trusted.mean()
        column[0].set_title(
            "Trusted throughout" if share == 1 else f"Not trusted in the red {1 - share:.0%} of the time"
        )
    column[-1].set(xlabel="time", xlim=(0, series.t[-1]))
    figure.align_ylabels()
    return figure
