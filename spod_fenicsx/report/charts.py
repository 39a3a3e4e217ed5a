"""The report's line charts. Each is None where the results hold nothing to draw."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from spod_fenicsx.arrays import Array
from spod_fenicsx.report.summary import Results, ranking

_TRAINING, _UNSEEN = "#0072b2", "#d55e00"
_STYLES: dict[str, dict[str, Any]] = {
    "optimal": {"color": "#c9ced6", "linewidth": 5, "zorder": 1},
    "uncontrolled": {"color": "black", "linestyle": "--"},
    "constant": {"color": "#6b7280", "linestyle": ":"},
    "replay": {"color": "#6b7280", "linestyle": "-."},
    "lqr": {"color": "#e69f00"},
    "sdre": {"color": "#cc79a7"},
    "lqr-reference": {"color": "#8c6d1f"},
    "sdre-reference": {"color": "#7b4fb3"},
    "tracking": {"color": "#56b4e9"},
    "mpc": {"color": "#009e73"},
    "tt": {"color": "#d52b00", "zorder": 3},
    "receding": {"color": "#8fbf3f"},
    "sensors": {"color": "#9ca3af"},
    "rig": {"color": "#0039a6", "linewidth": 2.2, "zorder": 4},
}
MOST_INPUTS = 6
_HEADROOM = 10  # how far a flagged run may stretch an axis beyond the sound ones
_DECADES = 12


def singular_values(results: Results) -> Figure | None:
    values, kept = np.array(results["basis"]["singular_values"]), results["basis"]["modes"]
    if not values.any():
        return None
    figure, axes = _small_chart("Singular values", "mode", "relative to the first")
    modes, relative = np.arange(1, len(values) + 1), values / values[0]
    axes.plot(modes[:kept], relative[:kept], ".-", color=_TRAINING, label="kept")
    if len(values) > kept:
        axes.plot(modes[kept:], relative[kept:], ".-", color="#9ca3af", label="discarded")
    axes.legend(frameon=False)
    return figure


def projection_errors(results: Results) -> Figure:
    figure, axes = _small_chart("Projection error", "modes", "relative error")
    for key, label, colour in (("training_error", "training", _TRAINING), ("unseen_error", "test", _UNSEEN)):
        if errors := results["basis"][key]:
            axes.plot(errors, ".-", color=colour, label=f"{label} samples")
    axes.legend(frameon=False)
    return figure


def learning_curve(results: Results) -> Figure | None:
    risk = results["basis"]["risk"]
    if not any(risk["curve_held_out_risk"]):
        return None
    figure, axes = _small_chart("Learning curve", "training samples", "relative error")
    counts = risk["curve_sample_counts"]
    axes.plot(counts, relative_error(risk, "curve_empirical_risk"), ".-", color=_TRAINING, label="training")
    axes.plot(counts, relative_error(risk, "curve_held_out_risk"), ".-", color=_UNSEEN, label="held out")
    if risk["expected_risk_interval"]:
        interval = relative_error(risk, "expected_risk_interval")
        axes.plot([counts[-1]] * 2, interval, "_-", color="black", markersize=9, label="90% interval")
    axes.legend(frameon=False)
    return figure


def relative_error(risk: dict[str, Any], key: str) -> Array:
    return np.sqrt(np.maximum(risk[key], 0) / risk["mean_energy"])


def histories(results: Results) -> Figure | None:
    """The running cost and each control input over time, on the first test sample."""
    rows, problem = [row for row in ranking(results) if row["running_cost"]], results["problem"]
    if not rows:
        return None
    inputs = min(problem["inputs"], MOST_INPUTS)
    figure = Figure((10.5, 3.4 + 2 * inputs), layout="constrained")
    top, *below = figure.subplots(1 + inputs, sharex=True, height_ratios=[1.6] + [1] * inputs)
    times = problem["dt"] * np.arange(problem["steps"] + 1)
    for row in rows:
        style = _style(row)
        top.plot(times[1:], row["running_cost"], label=_label(row), **style)
        for axes, control in zip(below, np.transpose(row["controls"]), strict=False):
            axes.plot(times, [*control, control[-1]], drawstyle="steps-post", **style)

    sound = [row for row in rows if not row["flags"]] or rows
    scale_costs(top, *(np.array([row["running_cost"] for row in some]) for some in (rows, sound)))
    controls = np.concatenate([row["controls"] for row in sound])
    for index, axes in enumerate(below):
        low, high = controls[:, index].min(), controls[:, index].max()
        if high > low:
            axes.set_ylim(np.clip(axes.get_ylim(), low - 0.5 * (high - low), high + 0.5 * (high - low)))
        axes.set_ylabel("control" if problem["inputs"] == 1 else f"control {index + 1} of {problem['inputs']}")
    top.set(ylabel="running cost", xlim=(0, times[-1]))
    below[-1].set_xlabel("time")
    for axes in figure.axes:
        tidy(axes)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def long_runs(results: Results) -> Figure | None:
    """The running cost and the outputs of the first long run, which is kicked after one horizon."""
    rows, problem = [row for row in ranking(results) if row.get("long_running_cost")], results["problem"]
    if not rows:
        return None
    names, horizon = problem["outputs"][:MOST_INPUTS], problem["dt"] * problem["steps"]
    figure, end = Figure((10.5, 4 + 1.8 * len(names)), layout="constrained"), problem["horizons"] * horizon
    panels = figure.subplots(1 + len(names), sharex=True, squeeze=False, height_ratios=[2] + [1] * len(names))[:, 0]
    sound = [row for row in rows if not row["flags"]] or rows
    for row in rows:
        times = np.linspace(0, end, len(row["long_running_cost"]), endpoint=False) + problem["dt"]
        panels[0].plot(times, row["long_running_cost"], label=_label(row), **_style(row))
        for axes, name in zip(panels[1:], names, strict=True) if row in sound else ():
            axes.plot(times, row["output_series"].get(name) or np.nan * times, **_style(row))
    scale_costs(panels[0], *(np.array([row["long_running_cost"] for row in some]) for some in (rows, sound)))
    for axes, label in zip(panels, ["running cost", *names], strict=True):
        axes.axvline(horizon, color="#6b7280", linewidth=0.8)
        axes.set_ylabel(label, parse_math=False)
        tidy(axes)
    panels[0].annotate(" kick", (horizon, 1), xycoords=("data", "axes fraction"), va="top", color="#6b7280")
    panels[-1].set(xlabel="time", xlim=(0, end))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _style(row: dict[str, Any]) -> dict[str, Any]:
    return {"linewidth": 1.3} | _STYLES.get(row["name"], {})


def _label(row: dict[str, Any]) -> str:
    return str(row["name"]) + (" (flagged)" if row["flags"] else " (best)" if row["role"] == "best.npz" else "")


def scale_costs(axes: Any, costs: Array, sound: Array) -> None:
    """Fit the axis to the sound runs, and let flagged ones leave it."""
    if not sound.max() > 0 or sound.min() < -1e-9 * sound.max():
        return
    low = max(sound.min(), sound.max() * 10.0**-_DECADES)
    if sound.max() > 20 * low:
        axes.set_yscale("log")
        axes.set_ylim(low / 2, 2 * min(costs.max(), _HEADROOM * sound.max()))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        span = (sound.max() - low) or low
        axes.set_ylim(np.clip(axes.get_ylim(), low - span, sound.max() + span))


def _small_chart(title: str, x: str, y: str) -> tuple[Figure, Any]:
    figure = Figure((5.2, 3.3), layout="constrained")
    axes = figure.subplots()
    axes.set_yscale("log", nonpositive="mask")
    axes.set(title=title, xlabel=x, ylabel=y)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(LogLocator(numticks=7))
    tidy(axes)
    return figure, axes


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e5e7eb", linewidth=0.7)
    axes.set_axisbelow(True)
