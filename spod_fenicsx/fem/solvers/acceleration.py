"""Fixed-point iteration on a kept factorisation, with Anderson acceleration.

Source: Anderson, J. ACM 12 (1965), in the form of Walker and Ni, SIAM J. Numer. Anal. 49 (2011).
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite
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
_RIDGE = 1e-12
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


class Iteration:
    """Seeks correction(x) = 0, where x + correction(x) is a chord step. In the end `x` is the best that was found.

    Errors are relative, in the `measure`; near `past` they are relative to the distance from it,
    so that a decay to a steady state is followed to the end. The iteration gives up if a step shrinks
    the error by less than `required_rate` on average, unless it is about to finish.
    """

    def __init__(
        self, x: Array, measure: Measure, accuracy: float, required_rate: float, past: Array | None = None
    ) -> None:
        self.x = self._best = x
        self.solved, self._total, self._accuracy, self._required_rate = False, measure.total, accuracy, required_rate
        given = measure.units, measure.levels, past if accuracy > _ROUNDING else None
        self._norm: tuple[Any, ...] = measure.coupling, *(_NONE if values is None else values for values in given)
        self._images, self._residuals = np.empty((_DEPTH, len(x))), np.empty((_DEPTH, measure.count))
        self._cholesky = np.empty((_DEPTH, _DEPTH))
        self._sizes: list[float] = []

    def goes_on(self, correction: Array) -> bool:
        """Take the correction at `x`, and say whether one is needed at the new `x`."""
        sizes, count, images, x = self._sizes, len(self._sizes), self._images, np.ascontiguousarray(self.x)
        products = self._total(_record(x, correction, count, images, self._residuals, *self._norm))
        size, own, change, whole = np.sqrt(products[count:]).tolist()
        if not isfinite(size):
            return self._end(self._best, solved=False)
        # A state at rest has no size, so rounding sets a floor.
        accuracy = self._accuracy
        target = max(accuracy * min(own, change / _SETTLING), min(accuracy, _ROUNDING) * own, _CANCELLATION * whole)
        if size <= target:
            return self._end(images[count].copy(), solved=True)
        if size <= min(sizes, default=inf):
            self._best = x
        sizes.append(size)
        self.x = _mixture(self._cholesky, products[: count + 1], images)
        if count == 0:
            return True
        span = min(count, 3)
        rate = (size / sizes[-1 - span]) ** (1 / span)
        if size * min(1.0, 2 * max(rate, size / sizes[-2])) <= target:
            return self._end(self.x, solved=True)
        slow = rate > self._required_rate and (rate > 1 or (count > 1 and size * rate**4 > target))
        return self._end(self._best, solved=False) if slow or len(sizes) == _DEPTH else True

    def _end(self, x: Array, *, solved: bool) -> bool:
        self.x, self.solved = x, solved
        return False


def iterate(
    correction: Callable[[Array], Array],
    x: Array,
    measure: Measure,
    accuracy: float,
    required_rate: float,
    past: Array | None = None,
) -> tuple[Array, bool]:
    """The x that an `Iteration` ends with, and whether it solves."""
    iteration = Iteration(x, measure, accuracy, required_rate, past)
    while iteration.goes_on(correction(iteration.x)):
        pass
    return iteration.x, iteration.solved


@kernel
def _record(
    x: Array,
    correction: Array,
    count: int,
    images: Array,
    residuals: Array,
    coupling: float,
    units: Array,
    levels: Array,
    past: Array,
) -> Array:
    """Fill row `count`. Returns the new residual's products with all so far, and then the image's squared sizes:
    of y about its levels, of y about `past` if that is given, and of all of x about zero."""
    image, residual, products = images[count], residuals[count], np.empty(count + 4)
    own = change = whole = multiplier = 0.0
    for i in range(len(x)):
        image[i] = x[i] + correction[i]
    for i in range(len(residual)):
        residual[i] = correction[i] * (units[i] if len(units) else 1.0)
    for i in range(len(residual)):
        unit = units[i] if len(units) else 1.0
        offset = image[i] - levels[i] if len(levels) else image[i]
        own += (unit * offset) ** 2
        change += (unit * (image[i] - past[i] if len(past) else offset)) ** 2
        whole += (unit * image[i]) ** 2
    for value in image[len(residual) :]:
        multiplier += value**2
    for j in range(count + 1):
        total = 0.0
        for i in range(len(residual)):
            total += residuals[j, i] * residual[i]
        products[j] = total
    products[count + 1], products[count + 2], products[count + 3] = own, change, whole + coupling**2 * multiplier
    return products


@kernel
def _mixture(factor: Array, products: Array, images: Array) -> Array:
    """The mean of the images whose weights minimise the norm of the mixed residuals: G^-1 1, scaled to a sum of one.

    `factor` is the Cholesky factor of the residuals' Gram matrix G, and gains the row of the new `products`.
    """
    last = len(products) - 1
    for j in range(last + 1):
        rest = products[j] * (1 + _RIDGE if j == last else 1.0)
        for k in range(j):
            rest -= factor[last, k] * factor[j, k]
        factor[last, j] = rest / factor[j, j] if j < last else np.sqrt(max(rest, _RIDGE * products[j]))
    weights, mixed, total = np.empty(last + 1), np.zeros(images.shape[1]), 0.0
    for j in range(last + 1):
        weights[j] = 1.0
        for k in range(j):
            weights[j] -= factor[j, k] * weights[k]
        weights[j] /= factor[j, j]
    for j in range(last, -1, -1):
        for k in range(j + 1, last + 1):
            weights[j] -= factor[k, j] * weights[k]
        weights[j] /= factor[j, j]
        total += weights[j]
    # As changes of the last image, so that entries which no correction moves keep their digits.
    for j in range(last):
        weight = weights[j] / total
        for i in range(len(mixed)):
            mixed[i] += weight * (images[j, i] - images[last, i])
    for i in range(len(mixed)):
        mixed[i] += images[last, i]
    return mixed
