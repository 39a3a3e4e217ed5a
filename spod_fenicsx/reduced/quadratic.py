"""The quadratic part of reduced dynamics, laid out for speed: reading the tensor is what a step costs."""

from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array

# Up to this size LAPACK inverts a stack of matrices faster than block elimination does.
_BLOCK = 20


class Quadratic:
    """F(x)_i = tensor[i, j, k] x_j x_k with x = (z, u). It does not depend on mu, so a model's systems share it.

    With `single`, a result is good to about 1e-7, for half the memory traffic.
    """

    def __init__(self, tensor: Array) -> None:
        self.tensor = tensor
        self.modes, self.size = tensor.shape[:2]
        self._first, self._second = np.triu_indices(self.size)
        self._pair = np.empty((self.size, self.size), dtype=np.intp)
        self._pair[self._first, self._second] = self._pair[self._second, self._first] = range(len(self._first))
        self._half = np.where(self._first == self._second, 0.5, 1.0).astype(np.float32)

    @cached_property
    def _hessians(self) -> Array:
        return np.ascontiguousarray(self.tensor + self.tensor.mT)

    @cached_property
    def rows(self) -> Array:
        """(modes * size, size): the Hessians' rows, or none if all vanish."""
        return self._hessians.reshape(-1, self.size) if self.tensor.any() else np.zeros((0, self.size))

    @cached_property
    def _single_hessians(self) -> Array:
        return self._hessians.astype(np.float32)

    @cached_property
    def _triangles(self) -> Array:
        """(modes, pairs): the upper triangle of each Hessian."""
        return np.ascontiguousarray(self._hessians[:, self._first, self._second])

    @cached_property
    def _single_triangles(self) -> Array:
        return self._triangles.astype(np.float32)

    @cached_property
    def bound(self) -> float:
        """|F(x)| <= bound |x|^2."""
        return float(np.sqrt(np.linalg.eigvalsh(self._triangles @ self._triangles.T)[-1]))

    def __call__(self, x: Array, single: bool = False) -> Array:
        """F (..., modes) at x (..., size)."""
        triangles = self._single_triangles if single else self._triangles
        x = x.astype(triangles.dtype)
        products = x.take(self._first, axis=-1)
        products *= x.take(self._second, axis=-1)
        products *= self._half
        return products @ triangles.T

    def jacobian(self, x: Array, single: bool = False) -> Array:
        """dF/dx (..., modes, size) at x (..., size)."""
        rows = (self._single_hessians if single else self._hessians).reshape(-1, self.size)
        return (x.astype(rows.dtype) @ rows.T).reshape(*x.shape[:-1], self.modes, self.size)

    def curvature(self, weight: Array) -> Array:
        """The Hessian (size, size) of weight . F, in single precision."""
        return (weight.astype(np.float32) @ self._single_triangles).take(self._pair)


def inverses(matrices: Array) -> Array:
    """The inverses of a stack (count, n, n), in its own precision and mostly by matrix products."""
    probe = np.cos(np.arange(matrices.shape[-1], dtype=matrices.dtype))
    with np.errstate(all="ignore"):
        try:
            result = _eliminated(matrices)
        except np.linalg.LinAlgError:
            return np.linalg.inv(matrices)
        error = np.abs((result @ (matrices @ probe)[..., None])[..., 0] - probe).max(axis=1)
    # Nothing pivots between the blocks, which the matrix of a short time step rarely needs.
    poor = ~(error <= 200 * np.finfo(matrices.dtype).eps)
    result[poor] = np.linalg.inv(matrices[poor])
    return result


def _eliminated(matrices: Array) -> Array:
    """Inversion by the Schur complement of the leading half."""
    if matrices.shape[-1] <= _BLOCK:
        return np.linalg.inv(matrices)
    half = matrices.shape[-1] // 2
    leading = _eliminated(matrices[:, :half, :half])
    right, left = leading @ matrices[:, :half, half:], matrices[:, half:, :half] @ leading
    trailing = _eliminated(matrices[:, half:, half:] - matrices[:, half:, :half] @ right)
    corner = -right @ trailing
    result = np.empty(matrices.shape, matrices.dtype)
    result[:, :half, :half], result[:, :half, half:] = leading - corner @ left, corner
    result[:, half:, :half], result[:, half:, half:] = -trailing @ left, trailing
    return result
