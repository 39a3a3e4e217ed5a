"""Galerkin projection of any equation onto a basis."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.discretisation import Discretisation
from spod_fenicsx.fem.reduction.deim import interpolate
from spod_fenicsx.reduced import ReducedModel

_LARGEST_TENSOR_GB = 4


def admissible_basis(model: Discretisation, modes: Array) -> Array:
    """Mass-orthonormal modes (dofs, count) that meet the equation's constraint.

    Snapshots meet it to the solver's accuracy, and the SVD magnifies that by sigma_1 / sigma_i in mode i.
    """
    if model.equation.constraint is None:
        return modes
    return orthonormalised(model, np.column_stack([model.admissible(mode) for mode in modes.T]))


def orthonormalised(model: Discretisation, modes: Array) -> Array:
    """V L^-T with V' M V = L L', for modes V (dofs, count) that are nearly mass-orthonormal."""
    return modes @ np.linalg.inv(np.linalg.cholesky(modes.T @ (model.mass @ modes))).T


def project(model: Discretisation, basis: Array, *, states: Array | None = None) -> ReducedModel:
    """The reduced model on a mass-orthonormal basis (dofs, modes) that meets homogeneous boundary conditions.

    With the liftings Y, U and y = Y [1, mu] + V z + (U - V V' E U) u = C w, this is dz/dt = V' f(C w): the
    control's lifting is orthogonal to V, so no du/dt appears. Quadratic dynamics are projected exactly.
    Any other nonlinearity is interpolated (DEIM) from its values at `states` (count, dofs).
    """
    return project_in(np.float64, model, basis, states)


def project_in(precision: type, model: Discretisation, basis: Array, states: Array | None) -> ReducedModel:
    """`project` with the convection in the given precision. Single precision is enough to precondition an optimiser."""
    assembler, modes, split = model.assembler, basis.shape[1], 1 + model.parameters
    width = modes + model.lifting.shape[1]
    if (needed := 8e-9 * modes * width**2) > _LARGEST_TENSOR_GB:
        raise InputError(f"A reduced model with {modes} modes needs about {4 * needed:.0f} GB. Lower basis.size.")
    projector = np.ascontiguousarray((model.mass @ basis).T)
    shares = projector @ model.lifting[:, split:]
    columns = np.hstack([model.lifting[:, :split], basis, model.lifting[:, split:] - basis @ shares])
    columns = np.ascontiguousarray(columns)
    given = np.r_[:split, split + modes : width]

    rest = np.zeros(model.layout.size)
    dynamics = np.zeros((modes, width, width))
    dynamics[:, 0, 0] = -basis.T @ assembler.residual(rest, 0.0)[: model.dofs]
    dynamics[:, 0, given] += basis.T @ model.sources[: model.dofs]
    linear = assembler.galerkin(assembler.dynamics_derivative, basis, columns, [rest])[0]
    dynamics[:, 0] += linear
    points = model.layout.padded(columns).T
    if model.residual.convection is not None:
        dynamics += model.residual.convection.tensor(basis, columns, precision)
    elif assembler.frozen_convection is not None:
        convection = assembler.galerkin(assembler.frozen_convection, basis, columns, points, precision)
        dynamics += convection.transpose(1, 0, 2)
    interpolation = None
    if not assembler.is_quadratic:
        interpolation = interpolate(model, basis, columns, states)
    elif not assembler.has_linear_dynamics:
        slopes = assembler.galerkin(assembler.dynamics_derivative, basis, columns, points)
        dynamics += 0.5 * (slopes - linear).transpose(1, 0, 2)

    measured = columns.copy()
    if model.case.cost.state == "steady-distance":
        measured[:, :split] = 0
    cost = measured.T @ (model.state_cost @ measured)
    inputs = np.arange(split + modes, width)
    cost[inputs, inputs] += model.case.cost.control_weight
    return ReducedModel(
        dynamics=dynamics,
        cost=(cost + cost.T) / 2,
        basis=basis,
        projector=projector,
        lifting=columns[:, given],
        control_shares=shares,
        singular_values=np.zeros(0),
        coordinates=model.coordinates,
        components=model.layout.components,
        initial_state=np.zeros(0),
        grid=model.grid,
        bounds=model.bounds,
        interpolation=interpolation,
        provenance={"space": model.space_fingerprint},
    )
