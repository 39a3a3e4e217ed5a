"""Is the mesh fine enough, and the time step short enough? The case is compared with its refined plant."""

from contextlib import suppress
from dataclasses import dataclass
from math import ceil
from typing import Any, Literal

import numpy as np

from spod_fenicsx.analysis.refinement import FINER, describe_refinement, refined_case
from spod_fenicsx.arrays import Array
from spod_fenicsx.case import Case, draw_parameters
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.closed_loop import ClosedLoop
from spod_fenicsx.loop.plant import Plant
from spod_fenicsx.loop.series import dominant_frequency, smooth_mean
from spod_fenicsx.optimal import TimeGrid

# The relative changes that still count as converged.
_GROWTH, _STEPPED_GROWTH, _FREQUENCY, _MEAN, _AMPLITUDE = 0.1, 0.2, 0.05, 0.03, 0.15
# An output oscillates if its deviation is this share of its root mean square, over two periods or more.
_OSCILLATING = 0.05
# The advice aims at this share of what is allowed.
_AIM = 0.7


@dataclass(frozen=True)
class _Survey:
    """One plant's leading eigenvalue, or None, and what it does without control: by name, rows of (mean, root mean
    square, deviation, frequency)."""

    eigenvalue: complex | None
    signals: dict[str, tuple[float, float, float, float]]


@dataclass(frozen=True)
class _Comparison:
    name: str
    values: tuple[float, float]
    allowed: float
    cause: Literal["mesh", "step", "both"]

    @property
    def excess(self) -> float:
        return abs(self.values[0] - self.values[1]) / (self.allowed or np.inf)


def _survey(full: FullModel, with_run: bool) -> _Survey:
    """At mu = 0. The run takes two horizons, and the second counts. Collective.

    Parameters that only shape the start are drawn for the run, since at zero they may leave it at rest.
    """
    mu, eigenvalue, signals = np.zeros(full.case.parameters.count), None, {}
    with suppress(NumericalError):
        eigenvalue = complex(full.eigenmodes(mu, full.steady_state(mu), 1)[0][0])
    if with_run:
        mu = mu if full.parameters else draw_parameters(full.case, "validation", 0)
        with suppress(NumericalError):  # a run that blows up has no figures to compare
            loop = ClosedLoop(Plant(full, full.initial_state(mu), mu, 1e-6), None, observed=True)
            loop.run(2 * full.grid.steps)
            series = loop.series
            for name, values in ({"running cost": series.running_cost} | series.outputs).items():
                signals[name] = _figures(values, full.grid)
    return _Survey(eigenvalue, signals)


def _figures(values: Array, grid: TimeGrid) -> tuple[float, float, float, float]:
    late = values[grid.steps :]
    mean = float(smooth_mean(late))
    deviation = float(np.sqrt(smooth_mean((late - mean) ** 2)))
    return mean, float(np.sqrt(np.mean(values**2))), deviation, dominant_frequency(late, grid.dt)


def check_convergence(full: FullModel, *, with_run: bool) -> dict[str, Any]:
    """`growth_rate` and the angular `frequency` of the leading mode, each [this mesh, refined]; all `comparisons`;
    whether they have `converged`; and the `advice`. Collective."""
    own, refined = _survey(full, with_run), refined_case(full)
    with full.with_case(refined) as plant:
        finer = _survey(plant, with_run)
    comparisons = [*_of_the_mode(full, own, finer), *_of_the_run(full, own, finer)]
    values = own.eigenvalue, finer.eigenvalue
    return {
        "growth_rate": [None if value is None else value.real for value in values],
        "frequency": [None if value is None else abs(value.imag) for value in values],
        "converged": bool(comparisons) and all(each.excess <= 1 for each in comparisons),
        "comparisons": [
            {"name": each.name, "values": list(each.values), "allowed": each.allowed, "converged": each.excess <= 1}
            for each in comparisons
        ],
        "refined": describe_refinement(full.case, refined),
        "advice": _advice(full, refined, comparisons),
    }


def _of_the_mode(full: FullModel, own: _Survey, finer: _Survey) -> list[_Comparison]:
    if own.eigenvalue is None or finer.eigenvalue is None:
        return []
    grid, slow = full.grid, 1 / full.case.time.end
    stepped = [_stepped(finer.eigenvalue, dt, grid.second_order) for dt in (grid.dt, grid.dt / 2)]
    growth, frequency = max(abs(finer.eigenvalue.real), slow), max(abs(finer.eigenvalue.imag), 2 * np.pi * slow)
    rows: list[tuple[str, complex, complex, float, Literal["mesh", "step"]]] = [
        ("", own.eigenvalue, finer.eigenvalue, _GROWTH, "mesh"),
        (" under the time steps", stepped[0], stepped[1], _STEPPED_GROWTH, "step"),
    ]
    return [
        comparison
        for words, a, b, share, cause in rows
        for comparison in (
            _Comparison(f"growth rate{words}", (a.real, b.real), share * growth, cause),
            _Comparison(f"angular frequency{words}", (abs(a.imag), abs(b.imag)), _FREQUENCY * frequency, cause),
        )
    ]


def _stepped(eigenvalue: complex, dt: float, second_order: bool) -> complex:
    """log(r) / dt, for the factor r by which a step of implicit Euler or BDF2 multiplies this mode."""
    z = eigenvalue * dt
    inverse = 2 - np.sqrt(1 + 2 * z) if second_order else 1 - z
    return complex(-np.log(inverse or 1e-300) / dt)


def _of_the_run(full: FullModel, own: _Survey, finer: _Survey) -> list[_Comparison]:
    found = []
    for name in [name for name in own.signals if name in finer.signals]:
        mean, size, deviation, frequency = zip(own.signals[name], finer.signals[name], strict=True)
        # A cost that is a square of the oscillation changes twice as much as its amplitude.
        share = _MEAN if name in full.output_names or full.outputs.weights.any() else 2 * _AMPLITUDE
        found.append(_Comparison(f"mean {name}", (mean[0], mean[1]), share * size[1], "both"))
        if max(deviation) > _OSCILLATING * size[1] and max(frequency) * full.case.time.end >= 2:
            found.append(_Comparison(f"deviation of {name}", deviation[:2], _AMPLITUDE * max(deviation), "both"))
            found.append(_Comparison(f"frequency of {name}", frequency[:2], _FREQUENCY * max(frequency), "both"))
    return found


def _advice(full: FullModel, refined: Case, comparisons: list[_Comparison]) -> str:
    """Errors fall like the mesh size to the element's degree plus one, and like the step to the scheme's order."""
    if not comparisons:
        return "Nothing could be compared: there is no steady state, and no run without control that stays finite."
    if (worst := max(comparisons, key=lambda each: each.excess)).excess <= 1:
        unchecked = refined.mesh == full.case.mesh
        return "The time step is short enough." if unchecked else "The mesh is fine enough, and the step short enough."
    excess = {
        cause: max((each.excess for each in comparisons if each.cause == cause), default=0.0)
        for cause in ("mesh", "step", "both")
    }
    if max(excess["mesh"], excess["step"]) <= 1:
        excess["mesh"] = excess["step"] = excess["both"]
    cures, size = [], full.domain.data.size
    if excess["mesh"] > 1 and size is not None and refined.mesh.refine == full.case.mesh.refine:
        degree = full.layout.state_space.element.basix_element.degree
        cures.append(f"mesh.size = {size * max(FINER**2, (_AIM / excess['mesh']) ** (1 / (degree + 1))):.2g}")
    elif excess["mesh"] > 1:
        cures.append(f"mesh.refine = {full.case.mesh.refine + 1}")
    if excess["step"] > 1:
        factor = min(8, ceil((excess["step"] / _AIM) ** (0.5 if full.grid.second_order else 1)))
        cures.append(
            f"time.steps = {factor * full.grid.steps}" + ' (or time.scheme = "bdf2")' * (not full.grid.second_order)
        )
    return (
        f"The model has not converged: its {worst.name} is {worst.values[0]:.4g}, and {worst.values[1]:.4g} on the "
        f"refined plant. Try {' and '.join(cures)}, and check again."
    )
