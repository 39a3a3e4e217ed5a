"""Pictures of the rig: where its sensors and actuators are, and its long runs beside its rivals'."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from spod_fenicsx.arrays import Array
from spod_fenicsx.report.charts import scale_costs, tidy

_SENSOR, _INPUT = "#0039a6", "#d52b00"
_STYLES: dict[str, dict[str, Any]] = {
    "none": {"color": "black", "linestyle": "--"},
    "constant": {"color": "#6b7280", "linestyle": ":"},
    "periodic": {"color": "#cc79a7"},
    "proportional": {"color": "#56b4e9"},
    "lqg": {"color": "#e69f00"},
    "state law": {"color": "#009e73"},
    "rig": {"color": _SENSOR, "linewidth": 2.2, "zorder": 4},
}


def rival_runs(assessment: Mapping[str, Any]) -> Figure | None:
    """The running cost of each long run from the first start."""
    runs = {name: run for name, run in assessment["runs"].items() if run["running_cost"]}
    if not runs:
        return None
    figure = Figure((10.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, run in runs.items():
        edges = np.linspace(0, run["duration"], len(run["running_cost"]) + 1)
        axes.plot((edges[1:] + edges[:-1]) / 2, run["running_cost"], label=name, **{"linewidth": 1.1} | _STYLES[name])
    sound = [run for name, run in runs.items() if name in ("rig", "none") and run["late_cost"] is not None]
    everything, held = (
        np.concatenate([run["running_cost"] for run in some]) for some in (runs.values(), sound or runs.values())
    )
    scale_costs(axes, everything, held)
    axes.set(xlabel="time", ylabel="running cost", xlim=(0, None))
    tidy(axes)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def wiring_picture(wiring: Mapping[str, Any], pictures: Mapping[str, Array]) -> Figure:
    """Sensors are numbered as the readings are. A solid is seen along z. A second panel enlarges a small cluster."""
    groups = wiring["groups"]
    sensors: dict[tuple[float, ...], list[int]] = {}
    for number, sensor in enumerate(wiring["sensors"], 1):
        boxes = [groups[name] for name in sensor.get("groups", ())]
        if (place := sensor.get("position") or (np.mean(boxes, axis=(0, 1)) if boxes else None)) is not None:
            sensors.setdefault(tuple(_plane(place)), []).append(number)
    inputs = [
        _plane(box)
        for entry in wiring["inputs"]
        for box in ([groups[name] for name in entry["groups"]] if entry.get("kind") == "jets" else [entry["support"]])
    ]
    domain, devices = _plane(wiring["domain"]), np.vstack([*inputs, *sensors])
    span, middle = np.ptp(devices, axis=0).max(), (devices.min(axis=0) + devices.max(axis=0)) / 2
    width, height = np.ptp(domain, axis=0)
    close = height > 0 and 0 < span < 0.25 * max(width, height)
    tall = np.clip(10.5 * (0.7 if close else 1) * height / width, 1, 4)
    figure = Figure((10.5, max(tall, 2.6 * close) + 1), layout="constrained")
    panels = figure.subplots(1, 1 + close, squeeze=False, width_ratios=[2.5, 1][: 1 + close])[0]
    for axes in panels:
        axes.add_collection(LineCollection(list(_outline(domain, pictures)), colors="#4b5563", linewidths=1))
        for low, high in inputs:
            shade = {"edgecolor": _INPUT, "facecolor": (_INPUT, 0.15), "linewidth": 2.5}
            axes.add_patch(Rectangle((low[0], low[1]), *(high - low), **shade))
        for place, numbers in sensors.items():
            axes.plot(*place, "o", color=_SENSOR, markersize=5, zorder=4)
            if axes is panels[-1]:
                label = ", ".join(map(str, numbers))
                axes.annotate(label, place, (5, 4), textcoords="offset points", color=_SENSOR, fontsize=9)
        if height:
            axes.set(xlabel="x", ylabel="y", aspect="equal")
        else:
            axes.set(xlabel="x", yticks=[])
        axes.autoscale_view()
    if close:
        panels[1].set(xlim=middle[0] + np.array([-0.8, 0.8]) * span, ylim=middle[1] + np.array([-0.8, 0.8]) * span)
    marks = [Line2D([], [], color=_SENSOR, marker="o", linestyle=""), Line2D([], [], color=_INPUT, linewidth=2.5)]
    figure.legend(marks, ["sensors", "where the inputs act"], loc="outside lower center", ncols=2, frameon=False)
    return figure


def _plane(points: Any) -> Array:
    points = np.asarray(points, dtype=float)
    return np.concatenate([points, 0 * points], axis=-1)[..., :2]


def _outline(domain: Array, pictures: Mapping[str, Array]) -> Array:
    """(edges, 2, 2): the sides that one triangle alone has or, off the plane, those of the bounding box."""
    if pictures["points"].shape[1] != 2 or "view" in pictures:
        corners = np.array([domain[0], [domain[1, 0], domain[0, 1]], domain[1], [domain[0, 0], domain[1, 1]]])
        return np.stack([corners, np.roll(corners, 1, axis=0)], axis=1)
    points, triangles = pictures["points"], pictures["triangles"]
    # Cells may have their own copies of a corner.
    _, first, node = np.unique(np.round(points / np.ptp(points), 7), axis=0, return_index=True, return_inverse=True)
    sides = np.sort(node[triangles[:, [[0, 1], [1, 2], [2, 0]]]].reshape(-1, 2), axis=1)
    sides, uses = np.unique(sides, axis=0, return_counts=True)
    return points[first][sides[uses == 1]]
