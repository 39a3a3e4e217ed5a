"""The SDRE law of the full model, with dense matrices: a cheaper source of snapshots for small problems."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.laws.riccati import RiccatiDesign
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.optimal.model import Law

MOST_DOFS = 600


def require_dense_sdre(model: FullModel) -> None:
    """Refuse a model, with whole states, that has no such law."""
    size = model.dofs
    forced = model.boundary.values.any() or model.parameters or model.sources[:, 0].any()
    other_cost = model.outputs.are_weighed or model.given_target.any()
    constrained = model.equation.constraint or model.boundary.ties or model.algebraic.any()
    if size > MOST_DOFS or constrained or forced or other_cost:
        raise InputError(
            f'sampling.control = "sdre" solves dense Riccati equations, for at most {MOST_DOFS} dofs (here {size}) and '
            "for no flow, field without a time derivative, periodic sides, boundary values, loads, target or cost of "
            'outputs. Use "optimal", or a controller file.'
        )


def dense_sdre(model: FullModel) -> Law:
    """u = K(y) y, with the convecting velocity frozen at y. The discount defaults to 1 / time.end."""
    gathered, model = model.layout.whole, model.whole
    case, assembler, size = model.case, model.assembler, model.dofs
    require_dense_sdre(model)
    free = np.setdiff1d(np.arange(size), model.boundary.dofs)
    basis = np.zeros((size, len(free)))
    basis[free] = np.linalg.inv(np.linalg.cholesky(model.mass.toarray()[np.ix_(free, free)])).T
    projector, inputs = (model.mass @ basis).T, basis.T @ model.sources[:, 1:]
    cost = case.cost.control_weight * np.eye(len(free) + model.bounds.inputs)
    cost[: len(free), : len(free)] = basis.T @ (model.state_cost @ basis)

    def matrices(y: Array) -> Array:
        drift = assembler.galerkin(assembler.dynamics_derivative, basis, basis, np.outer(RiccatiDesign.RAY, y)).mean(0)
        if assembler.frozen_convection is not None:
            drift += assembler.galerkin(assembler.frozen_convection, basis, basis, [y])[0]
        return np.hstack([drift, inputs])

    discount = 1 / case.time.end if case.feedback.discount is None else case.feedback.discount
    design = RiccatiDesign(matrices(np.zeros(size)), cost, model.grid, case.feedback.design != "continuous", discount)

    def law(_: int, held: Array) -> Array:
        y = gathered(held)
        return design.gain(matrices(y)) @ (projector @ y)

    return law
