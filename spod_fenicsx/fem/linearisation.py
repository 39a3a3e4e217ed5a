"""A discretised case, linearised at a state."""

from dataclasses import replace

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.discretisation import Discretisation
from spod_fenicsx.fem.solvers.pencil import Pencil
from spod_fenicsx.fem.solvers.spectrum import Spectrum, is_small, rightmost
from spod_fenicsx.threads import one_thread


def pencil_at(model: Discretisation, mu: Array, state: Array, *, adjoint: bool = False) -> Pencil:
    """E dy/dt = A x for small changes of `state`, or with A' for A. It serves until the model gets another mu."""
    x = model.layout.padded(state)
    model.set_parameters(mu)
    model.assembler.place(x)
    operator = -model.assembler.matrix(model.assembler.jacobian_form)
    return Pencil(
        operator.T.tocsr() if adjoint else operator,
        model.mass,
        model.boundary,
        model.layout,
        lambda shift: model.newton.inverse(x, shift, transposed=adjoint),
    )


@one_thread()
def spectrum_at(
    model: Discretisation, mu: Array, state: Array, count: int, *, growing: bool = False, adjoint: bool = False
) -> Spectrum:
    """The `count` rightmost eigenvalues and, with `growing`, all others that grow. Collective."""
    if count < 1:
        raise InputError(f"{count} eigenvalues cannot be computed. Ask for at least one.")
    if model.whole is not model and is_small(model.whole.boundary, model.whole.layout, count):
        found = spectrum_at(model.whole, mu, model.layout.whole(state), count, growing=growing, adjoint=adjoint)
        return replace(found, modes=model.layout.part(found.modes))
    return rightmost(pencil_at(model, mu, state, adjoint=adjoint), count, growing)
