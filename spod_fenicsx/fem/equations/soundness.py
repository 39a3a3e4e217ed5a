"""What must hold for the assembled forms of a user's equation."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.definiteness import is_definite

_ROUNDING = 1e-10


def source_problems(sources: Array, controls: range, fixed: Array) -> Iterator[str]:
    """`controls` are the columns of sources (size, count) that belong to the forms of that name."""
    effects = np.delete(sources, fixed, axis=0)
    for index, column in enumerate(controls):
        if not effects[:, column].any():
            yield f"`controls[{index}]` does nothing: it is zero wherever the state is free. Move it."
    if not np.isfinite(sources).all():
        yield "A form in `controls` or `loads` is not finite. Look for a division by zero."


def matrix_problems(name: str, matrix: sparse.csr_array, *, semidefinite: bool) -> Iterator[str]:
    size = np.abs(matrix.data).max(initial=0.0)
    if not 0 < size < np.inf:
        yield f"`{name}` is zero or not finite. Check its coefficients and its measure."
        return
    if abs(matrix - matrix.T).max() > _ROUNDING * size:
        yield f"`{name}` is not symmetric. Write it so that y and v can change places."
    shift = _ROUNDING * (
        size * sparse.eye_array(matrix.shape[0]) if semidefinite else -sparse.diags_array(matrix.diagonal())
    )
    if not is_definite(matrix + matrix.T + shift):
        flaw = "negative for some y" if semidefinite else "not positive for every y"
        cure = "Check its signs" if semidefinite else "Check its signs, and that it covers every component and cell"
        yield f"`{name}(y, y)` is {flaw}. {cure}."
