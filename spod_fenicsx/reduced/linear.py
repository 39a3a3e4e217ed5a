"""A reduced system without quadratic terms, at the cost of matrices instead of tensors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.optimal.model import Bounds, TimeGrid
from spod_fenicsx.reduced.quadratic import Quadratic
from spod_fenicsx.reduced.system import ReducedSystem


def affine_tensor(matrix: Array) -> Array:
    """The tensor (modes, len(v), len(v)) of matrix @ v, for v[0] = 1.

    The matrix lies in one piece at the start, so the system never has to back the zeros with memory.
    """
    modes, size = matrix.shape
    slices = np.zeros((size, modes, size))
    slices[0] = matrix
    return slices.transpose(1, 0, 2)


class LinearSystem(ReducedSystem):
    """dz/dt = matrix @ [1, z, u]."""

    is_linear = True

    def __init__(self, matrix: Array, cost: Array, grid: TimeGrid, bounds: Bounds, typical_controls: Array) -> None:
        size = matrix.shape[1] - 1
        nothing = Quadratic(np.broadcast_to(0.0, (len(matrix), size, size)))
        super().__init__(matrix, nothing, cost, None, grid, bounds, typical_controls)
        self._forcing, self._jacobian = matrix[:, 0], matrix[:, 1:]
        self._resolvents: dict[float, Array] = {}

    @cached_property
    def dynamics(self) -> Array:
        return affine_tensor(self.affine)

    def linearise(self, z: Array, u: Array, single: bool = False) -> tuple[Array, Array]:
        return self._forcing + self._jacobian @ np.concatenate((z, u)), self._jacobian.copy()

    def step(self, rate: float, past: Array, u: Array, guess: Array, accuracy: float) -> Array:
        z = past + self._resolvent(rate) @ (self._forcing + self._jacobian @ np.concatenate((past, u)))
        if not np.isfinite(z).all():
            raise NumericalError("The state of the linear model has overflowed. Stabilise it, or shorten the run.")
        return z

    def step_adjoint(
        self, rate: float, y: Array, u: Array, weight: Array, guess: Array | None, accuracy: float
    ) -> tuple[Array, Array, Array]:
        multiplier = weight @ self._resolvent(rate)
        return multiplier, rate * multiplier, multiplier @ self._jacobian[:, self.modes :]

    def _transitions(self, z: Array, u: Array) -> tuple[Array, Callable[[int, Array], Array]]:
        transition, size = self._discretised(self._jacobian[None])[0], self._jacobian.shape[1]
        return np.repeat(transition, len(u), axis=0), lambda k, costate: np.zeros((size, size))

    def _resolvent(self, rate: float) -> Array:
        if rate not in self._resolvents:
            if len(self._resolvents) > 3:  # a time scheme has two rates; a search for a steady state has many
                self._resolvents.clear()
            try:
                self._resolvents[rate] = np.linalg.inv(rate * self._identity - self._jacobian[:, : self.modes])
            except np.linalg.LinAlgError:
                raise NumericalError("A mode grows at the very rate of the time step. Shorten the step.") from None
        return self._resolvents[rate]
