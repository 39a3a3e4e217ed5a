"""Steady states, by Newton's method and continuation in the size of the data (for a flow, the Reynolds number)."""

from collections.abc import Callable

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError


def continuation(solve: Callable[[Array, Array], Array], x: Array, origin: Array, data: Array, slope: Array) -> Array:
    """Follow the steady state x of the data `origin` to that of `data`, with secant predictors.

    solve(guess, data) is Newton's method, and `slope` a first estimate of the whole change of x.
    """
    reached, stride = 0.0, 1.0
    while reached < 1:
        stride = min(stride, 1 - reached)
        try:
            solution = solve(x + stride * slope, origin + (reached + stride) * (data - origin))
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
