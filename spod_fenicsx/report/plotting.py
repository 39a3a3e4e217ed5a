"""One call for a picture of a field, a mode, a spectrum or a closed loop."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spod_fenicsx.arrays import Array, as_vector
from spod_fenicsx.case.text import brief, suggest
from spod_fenicsx.errors import InputError
from spod_fenicsx.optimal import Optimum, Trajectory
from spod_fenicsx.report import charts
from spod_fenicsx.report.panels import Limits, Panels, Window

# With fewer cells, a field that is linear between its nodes shows corners.
_SMOOTH_CELLS = 1500


def plot(
    data: Any,
    on: Any = None,
    *,
    field: str | None = None,
    modes: int | Sequence[int] | None = None,
    window: Window | None = None,
    limits: Limits | None = None,
) -> Figure:
    """A matplotlib figure of `data`. A notebook shows it, and its `savefig` writes it.

        a state, or {title: state}     the fields side by side, on one colour scale
        a run, or {title: run}         the running costs and the controls; with `field`, the last states
        a reduced model, or a POD      the singular values; with `modes`, those modes, counted from 0
        complex numbers                eigenvalues in the plane
        a study's results              the closed loops on its first test sample

    A run is a trajectory or an optimum. Fields and modes need the mesh: `on` is the `Study` or the `FullModel`,
    and all its ranks make the call. For runs, `on` may be a reduced model too, and turns steps into times.
    `field` is "vorticity", "velocity", "temperature" or "state", by default the most telling one that there is.
    `window` is the part to show: (left, right, bottom, top). `limits` are the ends of the colour scale: (low, high).
    """
    figure = _figure(data, on, field, modes, window, limits)
    if figure is None:
        raise InputError("There is nothing to draw: no singular values, or no run that finished.")

    def png() -> bytes:
        figure.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()

    figure._repr_png_ = png  # a notebook knows figures only once pyplot is in use
    return figure


def _figure(
    data: Any, on: Any, field: str | None, modes: Any, window: Window | None, limits: Limits | None
) -> Figure | None:
    if hasattr(data, "singular_values"):
        basis = getattr(data, "basis", data.modes)
        if modes is None:
            kept = min(basis.shape[1], len(data.singular_values))
            return charts.singular_values({"basis": {"singular_values": data.singular_values, "modes": kept}})
        chosen = np.ravel(modes)
        if chosen.dtype.kind not in "iu" or not np.isin(chosen, range(basis.shape[1])).all():
            raise InputError(f"modes is {brief(modes)}. Give whole numbers from 0 to {basis.shape[1] - 1}.")
        data = {f"mode {index}": basis[:, index] for index in chosen}
    elif isinstance(data, Mapping) and {"controllers", "problem"} <= data.keys():
        return charts.histories(dict(data))
    elif isinstance(data, list | tuple | np.ndarray) and any(isinstance(value, complex) for value in data):
        return _eigenvalues(np.asarray(data))
    items = titled(data)
    if field is None and all(isinstance(item, Trajectory) for item in items.values()):
        return _closed_loops(items, on)
    states = {title: [item.states[-1] if isinstance(item, Trajectory) else item] for title, item in items.items()}
    panels, (fields,) = field_panels(states, on, field, window, limits)
    panels.draw(fields, streamlines=True)
    return panels.figure


def titled(data: Any) -> dict[str, Any]:
    """One thing or a mapping of them, by title. An optimum stands for its trajectory."""
    items = data if isinstance(data, Mapping) else {"": data}
    if not items:
        raise InputError("There is nothing to draw. Pass a state or a run, or a dict of them by title.")
    return {str(title): item.trajectory if isinstance(item, Optimum) else item for title, item in items.items()}


def field_panels(
    series: Mapping[str, Any], on: Any, field: str | None, window: Window | None, limits: Limits | None
) -> tuple[Panels, list[tuple[Array, ...]]]:
    """Empty panels for equally long series of states, and for each instant the field in every panel."""
    full = getattr(on, "full_model", on)
    if not hasattr(full, "domain"):
        raise InputError("A field is drawn on its mesh. Pass the Study or the FullModel as the second argument.")
    if window is not None and not (np.shape(window) == (4,) and window[0] < window[1] and window[2] < window[3]):
        raise InputError(f"The window is {brief(window)}. Give (left, right, bottom, top).")
    if limits is not None and not (np.shape(limits) == (2,) and -np.inf < limits[0] < limits[1] < np.inf):
        raise InputError(f"The limits are {brief(limits)}. Give (low, high).")
    from spod_fenicsx.report.triangulation import triangulate

    grid = triangulate(full, 2 if len(full.domain.data.cells) < _SMOOTH_CELLS else 1)
    known = list(grid.fields(np.zeros(full.dofs)))
    field = field or next((name for name in ("temperature", "vorticity") if name in known), known[0])
    if field not in known:
        raise InputError(f"This equation has no field {brief(field)}. {suggest(str(field), known)}")
    values = [[grid.fields(_checked(state, full.dofs))[field] for state in states] for states in series.values()]
    everything = np.concatenate([frame for frames in values for frame in frames])
    panels = Panels(grid.points, grid.triangles, list(series), field, everything, window, limits)
    if view := getattr(grid, "view", ""):  # a solid is shown by its slices
        panels.figure.suptitle(view, fontsize=9)
    return panels, list(zip(*values, strict=True))


def _checked(state: Any, dofs: int) -> Array:
    vector = as_vector(state)
    if vector.shape != (dofs,) or not np.isfinite(vector).all():
        raise InputError(
            f"A state on this mesh is {dofs} finite numbers, and this one is shaped {vector.shape} or holds NaN. "
            "Pass one full state; a reduced model's `reconstruct` gives that of a reduced one."
        )
    return vector


def _closed_loops(runs: Mapping[str, Trajectory], on: Any) -> Figure:
    grid = getattr(getattr(on, "full_model", on), "grid", None)
    inputs = min(charts.MOST_INPUTS, *(run.controls.shape[1] for run in runs.values()))
    figure = Figure((8, 2.8 + 1.5 * inputs), layout="constrained")
    panels = figure.subplots(1 + inputs, sharex=True, squeeze=False, height_ratios=[1.6] + [1] * inputs)[:, 0]
    lengths = {len(run.running_cost) for run in runs.values() if np.isfinite(run.cost)}
    for title, run in runs.items():
        times = np.arange(len(run.states)) * (1 if grid is None else grid.dt)
        figure_of_merit = f"J = {run.cost:.4g}"
        if len(lengths) > 1 and np.isfinite(run.cost):  # J grows with the length, so compare what all runs cover
            span = f"step {min(lengths)}" if grid is None else f"t = {times[min(lengths)]:.4g}"
            figure_of_merit = f"mean cost up to {span}: {run.running_cost[: min(lengths)].mean():.4g}"
        label = f"{title}, {figure_of_merit}".removeprefix(", ")
        (line,) = panels[0].plot(times[1:], run.running_cost, label=label)
        for axes, control in zip(panels[1:], run.controls.T, strict=False):
            axes.stairs(control, times, baseline=None, color=line.get_color(), linewidth=1.5)
    costs = np.concatenate([run.running_cost for run in runs.values()])
    charts.scale_costs(panels[0], costs, costs)
    for index, axes in enumerate(panels):
        axes.set_ylabel("running cost" if not index else "control" if inputs == 1 else f"control {index}")
        charts.tidy(axes)
    panels[-1].set_xlabel("step" if grid is None else "time")
    for text in panels[0].legend(frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def _eigenvalues(values: Array) -> Figure:
    figure = Figure((5.2, 3.3), layout="constrained")
    axes = figure.subplots()
    axes.axvline(0, color="#6b7280", linewidth=0.8)
    axes.scatter(values.real, values.imag, c=np.where(values.real > 0, "#d55e00", "#0072b2"), s=18)
    axes.set(title="Eigenvalues", xlabel="real part", ylabel="imaginary part")
    charts.tidy(axes)
    return figure
