"""Steady states, by continuation in the size of the data (for a flow, the Reynolds number)."""

from typing import TYPE_CHECKING

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError

if TYPE_CHECKING:
    from spod_fenicsx.fem.model import FullModel


def steady_state(model: "FullModel", data: Array, mean: Array | None = None) -> Array:
    """x = [y, multiplier] with f(x) = 0 for data = [1, mu] and u = 0, continued from rest or from mu = 0."""
    columns = slice(len(data))
    origin = np.zeros_like(data) if mean is None else np.eye(len(data))[0]
    x = np.zeros(model.layout.size) if mean is None else mean
    slope = model.stokes[:, columns] @ (data - origin)
    reached, stride = 0.0, 1.0
    while reached < 1:
        stride = min(stride, 1 - reached)
        target = origin + (reached + stride) * (data - origin)
        guess = x + stride * slope
        guess[model.boundary.dofs] = model.boundary.values[:, columns] @ target
        try:
            solution = model.newton.solve(guess, 0.0, model.sources[:, columns] @ target, 1e-11, newton_steps=8)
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
    return x
