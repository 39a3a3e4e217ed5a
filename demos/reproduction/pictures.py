"""The page's pictures. Each takes all results, by experiment."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

type Results = dict[str, Any]

BASES = {"statistical": "statistical", "controlled": "one controlled", "uncontrolled": "one uncontrolled"}
FLOWS = {
    "none": "no control",
    "replay": "the mean inflow's optimum, replayed",
    "lqr": "LQR as printed",
    "sdre": "SDRE as printed",
    "sdre-reference": "SDRE about a steady state",
    "optimal": "optimal",
}
_CASES = {"stable": "stable Burgers", "unstable": "unstable Burgers", "step": "step"}


def _panels(titles: list[str], xlabel: str, ylabel: str, yscale: str = "log") -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.5 * len(titles), 3.1), layout="constrained")
    panels = figure.subplots(1, len(titles), squeeze=False)[0]
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel=xlabel, yscale=yscale)
        axes.grid(alpha=0.25)
    panels[0].set_ylabel(ylabel)
    return figure, panels


def _with_legends(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.legend(frameon=False, fontsize=8)
    return figure


def spectra(results: Results) -> Figure:
    figure, panels = _panels(list(_CASES.values()), "mode", "singular value, over the first")
    for axes, case in zip(panels, _CASES, strict=True):
        for count, values in results[f"{case}-spectrum"]["values"].items():
            axes.plot(np.arange(1, len(values) + 1), np.divide(values, values[0]), label=f"N = {count}")
    return _with_legends(figure)


def risk(results: Results) -> Figure:
    figure, panels = _panels(list(_CASES.values()), "training samples", "risk, over the mean energy")
    for axes, case in zip(panels, _CASES, strict=True):
        found = results[f"{case}-spectrum"]["risk"]
        for key, label in (("curve_held_out_risk", "expected"), ("curve_empirical_risk", "empirical")):
            axes.plot(found["curve_sample_counts"], np.divide(found[key], found["mean_energy"]), ".-", label=label)
    return _with_legends(figure)


def _errors(titles: list[str], sizes: list[int], tables: list[Results]) -> Figure:
    figure, panels = _panels(titles, "modes", "$E_J$ (solid), $E_y$ (dotted)")
    for axes, table in zip(panels, tables, strict=True):
        for index, (source, errors) in enumerate(table.items()):
            axes.plot(sizes, errors["E_J"], ".-", color=f"C{index}", label=BASES[source])
            axes.plot(sizes, errors["E_y"], ":", color=f"C{index}")
    return _with_legends(figure)


def burgers_errors(results: Results) -> Figure:
    stable, unstable = results["stable-sizes"], results["unstable-sizes"]
    tables = [stable["errors"], unstable["errors"], unstable["tracked"]]
    return _errors(["stable", "unstable, replayed", "unstable, tracked"], stable["sizes"], tables)


def step_errors(results: Results) -> Figure:
    found = results["step-sizes"]
    return _errors(["mean inflow", "c = 1", "c = 2"], found["sizes"], [found[key] for key in ("mean", "c1", "c2")])


def offline(results: Results) -> Figure:
    figure, (axes,) = _panels(["offline time"], "samples", "seconds of one core", "linear")
    for name, label in (("plain", "plain"), ("warm", "warm-started")):
        seconds = results["stable-offline"][name]
        axes.plot(np.arange(1, len(seconds) + 1), np.cumsum(seconds), ".-", label=label)
    return _with_legends(figure)


def running_costs(results: Results) -> Figure:
    figure, panels = _panels(["stable", "unstable"], "step", "running cost from the cos state")
    for axes, runs in zip(
        panels, (results["stable-tt"]["runs"], results["unstable-costs"]["runs"]["cos"]), strict=True
    ):
        for name, style in (("lqr", "C0-"), ("sdre", "C1-"), ("tt", "C3--"), ("optimal", "k:")):
            if name in runs:
                axes.plot(runs[name]["running"], style, label=name if runs[name]["running"] else f"{name} (diverged)")
    return _with_legends(figure)


def flows(results: Results) -> Figure:
    found = results["step-feedback"]
    x, y = np.transpose(found["nodes"])
    grid = Triangulation(x, y)
    grid.set_mask((x[grid.triangles].mean(axis=1) < 0) & (y[grid.triangles].mean(axis=1) < 0))
    figure = Figure(figsize=(10.5, 5.6), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(3, 2).ravel(), FLOWS.items(), strict=True):
        flow = found["flows"].get(name) or found["laws"][f"{name} statistical {found['sizes'][-1]}"]["law"]
        axes.set(title=f"{title}: J = {flow['cost']:.1f}", aspect="equal", xticks=[], yticks=[])
        if flow["velocity"]:
            speed = np.hypot(flow["velocity"][::2], flow["velocity"][1::2])
            shading = axes.tricontourf(grid, speed, np.linspace(0, 1.2, 25), extend="max")
    figure.colorbar(shading, ax=figure.axes, label="speed at the final time", shrink=0.6)
    return figure


PICTURES = (spectra, burgers_errors, offline, running_costs, step_errors, flows, risk)
