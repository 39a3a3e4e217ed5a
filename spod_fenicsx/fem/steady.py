"""Steady states, by Newton's method and continuation in the size of the data (for a flow, the Reynolds number).

The data are [1, mu, u], and a solution x has the multiplier too.
"""

from contextlib import suppress
from typing import Protocol

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.schema import Case
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.equations.boundary import BoundaryData
from spod_fenicsx.fem.layout import Layout
from spod_fenicsx.fem.scales import Scales
from spod_fenicsx.fem.solvers.interface import Solver


class Model(Protocol):
    """What is needed of a `Discretisation`."""

    case: Case
    layout: Layout
    boundary: BoundaryData
    scales: Scales
    sources: Array
    held: Array
    dofs: int
    parameters: int

    @property
    def newton(self) -> Solver: ...
    @property
    def stokes(self) -> Array: ...
    @property
    def given_target(self) -> Array: ...
    def set_parameters(self, mu: Array | None) -> None: ...
    def _levels(self, chosen: Array) -> Array: ...
    def completed(self, changes: Array) -> Array: ...
    def norms(self, columns: Array) -> Array: ...
    def steady_state(self, mu: Array) -> Array: ...


def at_mean(model: Model) -> Array:
    """For mu = 0 and u = 0: the one that is continued from rest, unless cost.target points at another and the start
    does not need it."""
    data = np.eye(model.sources.shape[1])[0]
    found = _from_rest(model, data)
    if model.case.cost.target and model.case.initial.start != "steady":
        with suppress(NumericalError):
            other = near(model, model.completed(model.given_target), data)
            distances = model.norms(np.column_stack([other, found])[: model.dofs] - model.given_target[:, None])
            return other if distances[0] < distances[1] / 2 else found
    return found


def near(model: Model, guess: Array, data: Array) -> Array:
    try:
        return _solve(model, model.layout.padded(guess), data, 25)
    except NumericalError:
        raise NumericalError("No steady state was found near the guess. Give a closer one, or none.") from None


def continued(model: Model, mean: Array, data: Array) -> Array:
    """From the solution `at_mean`."""
    origin = np.eye(len(data))[0]
    return _continuation(model, mean, origin, data, model.stokes @ (data - origin)) if data[1:].any() else mean


def affine_fit(model: Model, middle: Array) -> Array:
    """About the state `middle` of mu = 0, by the two-point Gauss rule of each parameter's distribution."""
    parameters, columns = model.case.parameters, [middle.copy()]
    point = parameters.scale / (np.sqrt(3) if parameters.distribution == "uniform" else 1) or 1e-4
    for step in point * np.eye(model.parameters):
        above, below = model.steady_state(step), model.steady_state(-step)
        columns[0] += (above + below) / 2 - middle
        columns.append((above - below) / (2 * point))
    return np.column_stack(columns)


def _from_rest(model: Model, data: Array) -> Array:
    if model.scales.levels.any():
        with suppress(NumericalError):
            return _solve(model, model.stokes[:, 0] + model._levels(~model.held), data)
    return _continuation(model, np.zeros(model.layout.size), 0 * data, data, model.stokes[:, 0])


def _solve(model: Model, guess: Array, data: Array, newton_steps: int = 8) -> Array:
    model.set_parameters(data[1 : 1 + model.parameters])
    x = guess.copy()
    x[model.boundary.dofs] = model.boundary.values @ data
    return model.newton.solve(x, 0.0, model.sources @ data, 1e-11, newton_steps=newton_steps)


def _continuation(model: Model, x: Array, origin: Array, data: Array, slope: Array) -> Array:
    """Follow the steady state x of the data `origin` to that of `data`, with secant predictors.

    `slope` is a first estimate of the whole change of x.
    """
    reached, stride = 0.0, 1.0
    while reached < 1:
        stride = min(stride, 1 - reached)
        try:
            solution = _solve(model, x + stride * slope, origin + (reached + stride) * (data - origin))
        except NumericalError:
            stride /= 2
            if stride < 1e-3:
                raise NumericalError(
                    f"No steady state was found beyond {reached:.0%} of the boundary data. "
                    'Refine the mesh, raise the viscosity, or use initial.start = "stokes" with another cost.'
                ) from None
            continue
        x, slope = solution, (solution - x) / stride
        reached, stride = reached + stride, 1.5 * stride
    return np.asarray(x)
