"""Time steps near a known trajectory, which need neither a new Jacobian nor a linear solve."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.reduced.quadratic import Quadratic, inverses

# The relative error of whatever is computed from single-precision Jacobians.
SINGLE = 1e-7


class Anchors:
    """Quadratic dynamics about points x_k = (z, u): exactly, f(x_k + d) = values[k] + jacobians[k] d + F(d).

    Only the terms in d are in single precision, so their error shrinks with the distance from the point.
    inverses[k] is that of rate - df/dz.
    """

    def __init__(self, quadratic: Quadratic, affine: Array, points: Array, rate: float) -> None:
        modes = quadratic.modes
        self.quadratic, self.points, self.rate = quadratic, points, rate
        self.values = quadratic(points) + points @ affine[:, 1:].T + affine[:, 0]
        self.jacobians = quadratic.jacobian(points, single=True)
        self.jacobians += affine[:, 1:].astype(np.float32)
        self.inverses = inverses(rate * np.eye(modes, dtype=np.float32) - self.jacobians[:, :, :modes])
        self._half_squares = 0.5 * np.einsum("ki,ki->k", points, points)
        self._index = {point.tobytes(): k for k, point in enumerate(points)}

    def step(self, past: Array, u: Array, guess: Array, error: float) -> Array | None:
        """The step to a relative `error`, by chord iterations from the nearest point; None if they are slow."""
        x = np.concatenate((guess, u))
        k = (self.points @ x - self._half_squares).argmax()
        z, previous = x[: len(guess)], 0.0
        for _ in range(8):
            offset = x - self.points[k]
            distance, allowed = offset @ offset, error**2 * (z @ z)
            if not SINGLE**2 * distance <= allowed:
                return None
            defect = self.values[k] - self.rate * (z - past) + self.jacobians[k] @ offset.astype(np.float32)
            reach = self.quadratic.bound / self.rate
            if (reach * distance) ** 2 > allowed:
                defect += self.quadratic(offset, single=True)
            correction = self.inverses[k] @ defect.astype(np.float32)
            z += correction
            change = float(correction @ correction)
            # The squared rate of contraction: as measured, or at first as the tensor's size bounds it.
            contraction = change / previous if previous else (2 * reach) ** 2 * (distance + change) + 1e-10
            if change * min(4 * contraction, 1.0) <= allowed:
                return z
            if previous and not contraction < 0.05:
                return None
            previous = change
        return None

    def step_adjoint(self, y: Array, u: Array, weight: Array) -> tuple[Array, Array] | None:
        """The multiplier and its product with df/du, if (y, u) is one of the points."""
        k = self._index.get(y.tobytes() + u.tobytes())
        if k is None:
            return None
        multiplier = weight @ self.inverses[k]
        return multiplier, multiplier @ self.jacobians[k, :, len(y) :]
