"""Fixed-point iteration on a kept factorisation, with Anderson acceleration.

Source: Anderson, J. ACM 12 (1965), in the form of Walker and Ni, SIAM J. Numer. Anal. 49 (2011).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel

_DEPTH = 30
# Once a step changes the state by less than this share, its error is measured against the change.
_SETTLING = 0.01
_ROUNDING = 1e-10
# What rounding leaves of a level, or of a force that the multiplier balances, with room for the conditioning.
_CANCELLATION = 1e-13
_NONE = np.zeros(0)


@dataclass(frozen=True)
class Measure:
    """The size of x = [y, multiplier] is |(y - levels) * units|, where y has `count` entries.

    `coupling` times a multiplier is the change of y that would balance it. `total` sums over ranks.
    """

    count: int
    units: Array | None
    levels: Array | None
    coupling: float
    total: Callable[[Any], Any]

    def scaled(self, x: Array) -> Array:
        return x[: self.count] if self.units is None else x[: self.count] * self.units

    def target(self, x: Array, past: Array | None, accuracy: float) -> float:
        """The error at which x counts as solved. A state at rest has no size, so rounding sets a floor."""
        close = past is not None and accuracy > _ROUNDING
        given = (_NONE if values is None else values for values in (self.units, self.levels, past if close else None))
        size, distance, floor = np.sqrt(self.total(_squares(x, self.count, self.coupling, *given))).tolist()
        target = max(accuracy * min(size, distance / _SETTLING), min(accuracy, _ROUNDING) * size)
        return float(max(target, _CANCELLATION * floor))


@kernel
def _squares(x: Array, count: int, coupling: float, units: Array, levels: Array, past: Array) -> Array:
    """The squared sizes of y about its levels, of y about `past` if that is given, and of all of x about zero."""
    own = change = whole = multiplier = 0.0
    for i in range(count):
        unit = units[i] if len(units) else 1.0
        offset = x[i] - levels[i] if len(levels) else x[i]
        own += (unit * offset) ** 2
        change += (unit * (x[i] - past[i] if len(past) else offset)) ** 2
        whole += (unit * x[i]) ** 2
    for i in range(count, len(x)):
        multiplier += x[i] ** 2
    squares = np.empty(3)
    squares[0], squares[1], squares[2] = own, change, whole + coupling**2 * multiplier
    return squares


def iterate(
    correction: Callable[[Array], Array],
    x: Array,
    measure: Measure,
    accuracy: float,
    required_rate: float,
    past: Array | None = None,
) -> tuple[Array, bool]:
    """Seek correction(x) = 0, where x + correction(x) is a chord step. Returns the best x and whether it solves.

    Errors are relative, in the `measure`; near `past` they are relative to the distance from it,
    so that a decay to a steady state is followed to the end. The iteration gives up if a step shrinks
    the error by less than `required_rate` on average, unless it is about to finish.
    """
    total = measure.total
    images, residuals = np.empty((_DEPTH, len(x))), np.empty((_DEPTH, measure.count))
    gram = np.empty((_DEPTH, _DEPTH))
    best = x
    sizes: list[float] = []
    for count in range(_DEPTH):
        change = correction(x)
        images[count], residuals[count] = x + change, measure.scaled(change)
        gram[count, : count + 1] = gram[: count + 1, count] = total(residuals[: count + 1] @ residuals[count])
        size = gram[count, count] ** 0.5
        if not np.isfinite(size):
            break
        target = measure.target(images[count], past, accuracy)
        if size <= target:
            return images[count], True
        if size <= min(sizes, default=np.inf):
            best = x
        sizes.append(size)
        if count == 0:
            x = images[0]
            continue
        x = _mixture(gram[: count + 1, : count + 1]) @ images[: count + 1]
        span = min(count, 3)
        rate = (size / sizes[-1 - span]) ** (1 / span)
        if size * min(1.0, 2 * max(rate, size / sizes[-2])) <= target:
            return x, True
        if rate > 1 or (count > 1 and rate > required_rate and size * rate**4 > target):
            break
    return best, False


def _mixture(gram: Array) -> Array:
    """The weights, summing to one, that minimise the norm of the mixed residuals."""
    if len(gram) == 2:
        (first, mixed), (_, second) = gram.tolist()
        share = (second - mixed) / (first + second - 2 * mixed or 1.0)
        return np.array([share, 1 - share])
    scale = gram.diagonal() ** -0.5
    scaled = gram * scale * scale[:, None]
    scaled.flat[:: len(gram) + 1] += 1e-12
    weights = scale * np.linalg.solve(scaled, scale)
    return weights / weights.sum()
