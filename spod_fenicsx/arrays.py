"""The array type of the package, vectors as users write them, and stacks of vectors."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spod_fenicsx.errors import InputError

type Array = NDArray[Any]


def as_vector(values: ArrayLike) -> Array:
    """Floats, with a column (n, 1) read as the vector (n,)."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("A state or its readings must be real numbers. Pass a list or an array of them.") from None
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix (..., m, n) times its vector (..., n), in the precision of the matrices."""
    return (matrices @ vectors[..., None].astype(matrices.dtype, copy=False))[..., 0]


def joined(*parts: Array) -> Array:
    """[1, *parts] along the last axis."""
    return np.concatenate([np.ones((*parts[0].shape[:-1], 1)), *parts], axis=-1)
