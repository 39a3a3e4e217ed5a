"""From the state on the mesh to the reduced state."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array, as_vector
from spod_fenicsx.errors import InputError

__all__ = ["Measurement", "as_vector"]


@dataclass(frozen=True, eq=False)
class Measurement:
    """z = projector @ y - offset @ [1, mu]; projector (modes, dofs), offset (modes, 1 + parameters).

    `space` is a fingerprint of the mesh and element that y lives on, or empty if those are unknown.
    """

    projector: Array
    offset: Array
    space: str = ""

    @property
    def parameters(self) -> int:
        return self.offset.shape[1] - 1

    def augmented(self, mu: ArrayLike | None) -> Array:
        """[1, mu], with mu = 0 by default. A mu that only sets the initial state is left out."""
        result = np.zeros(1 + self.parameters)
        result[0] = 1.0
        if mu is not None and self.parameters:
            values = np.asarray(mu, dtype=float)
            if values.shape != (self.parameters,) or not np.isfinite(values).all():
                raise InputError(f"mu must be {self.parameters} finite numbers, but it is {values}.")
            result[1:] = values
        return result

    def __call__(self, y: Array, mu: ArrayLike | None = None) -> Array:
        self.require_size(y.shape[-1] if y.ndim else 1)
        return y @ self.projector.T - self.offset @ self.augmented(mu)

    def require_size(self, dofs: int) -> None:
        if dofs != self.projector.shape[1]:
            raise InputError(
                f"The state has {dofs} entries, but this was built on a mesh with {self.projector.shape[1]}. "
                "Use the mesh that it was built on, with the dofs in the order of the model's `coordinates`."
            )
