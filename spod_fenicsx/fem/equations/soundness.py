"""What must hold for the assembled forms of a user's equation."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from spod_fenicsx.definiteness import is_definite
from spod_fenicsx.errors import InputError

if TYPE_CHECKING:
    from spod_fenicsx.fem.model import FullModel

_ROUNDING = 1e-10


def model_problems(model: "FullModel") -> Iterator[str]:
    """The same on all ranks, since each holds whole matrices."""
    yield from _matrix_problems("mass", model.mass, semidefinite=False)
    yield from _matrix_problems("cost", model.state_cost, semidefinite=True)
    effects = np.delete(model.sources, model.boundary.dofs, axis=0)
    for index in range(len(model.equation.controls)):
        if not effects[:, 1 + model.parameters + index].any():
            yield f"`controls[{index}]` does nothing: it is zero wherever the state is free. Move it."
    if not np.isfinite(model.sources).all():
        yield "A form in `controls` or `loads` is not finite. Look for a division by zero."
    try:
        model.initial_fields(np.full(model.case.parameters.count, 0.1 * model.case.parameters.scale))
    except InputError as error:
        yield f"The initial state cannot be built. {error}"


def _matrix_problems(name: str, matrix: sparse.csr_array, *, semidefinite: bool) -> Iterator[str]:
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
