"""Galerkin projection of any equation onto a basis."""

from dataclasses import replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.discretisation import Discretisation
from spod_fenicsx.fem.outputs import FullOutputs
from spod_fenicsx.fem.reduction.deim import interpolate
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.outputs import Outputs

_LARGEST_TENSOR_GB = 4


def admissible_basis(model: Discretisation, modes: Array) -> Array:
    """Mass-orthonormal modes (dofs, count) that meet the equation's constraint.

    Snapshots meet it to the solver's accuracy, and the SVD magnifies that by sigma_1 / sigma_i in mode i.
    """
    if model.equation.constraint is None:
        return model.completed(modes)
    return orthonormalised(model, np.column_stack([model.admissible(mode) for mode in modes.T]))


def orthonormalised(model: Discretisation, modes: Array) -> Array:
    """V L^-T with V' M V = L L', for modes V (dofs, count) that are nearly mass-orthonormal."""
    return modes @ np.linalg.inv(np.linalg.cholesky(model.layout.sum(modes.T @ (model.mass @ modes)))).T


def project(model: Discretisation, basis: Array, *, states: Array | None = None) -> ReducedModel:
    """The reduced model on a mass-orthonormal basis (dofs, modes) that meets homogeneous boundary conditions.

    With the liftings Y, U and y = Y [1, mu] + V z + (U - V V' E U) u = C w, this is dz/dt = V' f(C w): the
    control's lifting is orthogonal to V, so no du/dt appears. Quadratic dynamics are projected exactly.
    Any other nonlinearity is interpolated (DEIM) from its values at `states` (count, dofs).
    """
    layout, reduced = model.layout, project_in(np.float64, model, getattr(model, "outputs", None), basis, states)
    if not layout.partitioned:
        return reduced
    return replace(
        reduced,
        basis=layout.whole(basis),
        projector=np.ascontiguousarray(layout.whole_load(reduced.projector.T).T),
        lifting=layout.whole(reduced.lifting),
        coordinates=layout.of.coordinates,
        components=layout.of.components,
    )


def project_in(
    precision: type, model: Discretisation, outputs: FullOutputs | None, basis: Array, states: Array | None
) -> ReducedModel:
    """`project` with the convection in the given precision. Single precision is enough to precondition an optimiser.

    On a partition, the basis, the projector and the lifting of the result are this rank's part.
    """
    model.bounds.require_inputs()
    modes, split = basis.shape[1], 1 + model.parameters
    width = modes + model.lifting.shape[1]
    if (needed := 8e-9 * modes * width**2) > _LARGEST_TENSOR_GB:
        raise InputError(f"A reduced model with {modes} modes needs about {4 * needed:.0f} GB. Lower basis.size.")
    projector = np.ascontiguousarray((model.mass @ basis).T)
    shares = model.layout.sum(projector @ model.lifting[:, split:])
    columns = np.hstack([model.lifting[:, :split], basis, model.lifting[:, split:] - basis @ shares])
    columns = np.ascontiguousarray(columns)
    given = np.r_[:split, split + modes : width]

    reactions = outputs.smooth_tests if outputs and outputs.has_reactions else basis[:, :0]
    tested = _tested_dynamics(precision, model, np.hstack([basis, reactions]), columns, given)
    dynamics = tested[:modes]
    interpolation = None if model.assembler.is_quadratic else interpolate(model, basis, columns, states)
    reduced_outputs = Outputs.none()
    if outputs is not None and outputs.names:
        reduced_outputs = _projected_outputs(model, outputs, columns, tested, modes)

    measured = columns.copy()
    measured[:, 0] -= model.given_target
    if model.case.cost.state == "steady-distance":
        measured[:, :split] = 0
    cost = model.layout.sum(measured.T @ (model.state_cost @ measured)) + (
        reduced_outputs.cost if reduced_outputs else 0
    )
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
        outputs=reduced_outputs,
        rate_weight=model.case.cost.rate_weight,
        provenance={"space": model.space_fingerprint},
    )


def _tested_dynamics(precision: type, model: Discretisation, tests: Array, columns: Array, given: Array) -> Array:
    """(tests, len(w), len(w)): tests' f(columns @ w), or only its affine part and convection if it is not quadratic."""
    assembler, rest = model.assembler, np.zeros(model.layout.size)
    dynamics = np.zeros((tests.shape[1], columns.shape[1], columns.shape[1]))
    dynamics[:, 0, 0] = -tests.T @ assembler.residual(rest, 0.0)[: model.dofs]
    dynamics[:, 0, given] += tests.T @ model.sources[: model.dofs]
    linear = assembler.galerkin(assembler.dynamics_derivative, tests, columns, [rest])[0]
    points = model.layout.padded(columns).T
    for k, matrix in assembler.parameter_matrices.items():
        dynamics[:, 1 + k] += tests.T @ (matrix @ points.T)[: model.dofs]
    if model.residual.convection is not None:
        dynamics += model.residual.convection.tensor(tests, columns, precision)
    dynamics = model.layout.sum(dynamics)
    dynamics[:, 0] += linear
    if model.residual.convection is None and assembler.frozen_convection is not None:
        convection = assembler.galerkin(assembler.frozen_convection, tests, columns, points, precision)
        dynamics += convection.transpose(1, 0, 2)
    if assembler.is_quadratic and not assembler.has_linear_dynamics:
        slopes = assembler.galerkin(assembler.dynamics_derivative, tests, columns, points)
        dynamics += 0.5 * (slopes - linear).transpose(1, 0, 2)
    return dynamics


def _projected_outputs(model: Discretisation, full: FullOutputs, columns: Array, tested: Array, modes: int) -> Outputs:
    """A reaction is t' (E C dw/dt - f(C w)), with dz/dt from the first `modes` rows of `tested` and t' f below them."""
    total = model.layout.sum
    by_rate = total((model.mass @ full.smooth_tests).T @ columns[:, 1 + model.parameters :])
    rates, feedthrough = by_rate[:, :modes], by_rate[:, modes:] / model.grid.dt
    forms = np.tensordot(rates, tested[:modes], 1) - (tested[modes:] if full.has_reactions else 0)
    forms[:, 0, 0] += full.constant
    forms[:, 0] += total(full.linear @ columns)
    for k, viscosity in enumerate(full.viscosity):
        forms[:, k] += viscosity * total(full.shear @ columns)
    for index, matrix in full.quadratic.items():
        forms[index] += total(columns.T @ (matrix @ columns))
    return Outputs(full.names, (forms + forms.mT) / 2, feedthrough, rates, full.weights, full.squares)
