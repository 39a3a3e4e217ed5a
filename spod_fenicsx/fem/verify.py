"""Check an equation before a long run."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import Case, load_case
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.fem.equations.forms import refuse
from spod_fenicsx.fem.model import EquationFactory, FullModel
from spod_fenicsx.fem.reduction.quadrature import nonlinear_terms
from spod_fenicsx.fem.system import small_controls
from spod_fenicsx.optimal import cost_gradient, replay
from spod_fenicsx.parallel import on_root
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import PathLike

_LENGTHS = 0.03 / 4.0 ** np.arange(5)
# Halfway between the order of a right derivative and that of a wrong one.
_LEAST_ORDER = 1.5
_STEPS = 3


def verify(
    case: Case | PathLike | Mapping[str, Any],
    equation: EquationFactory | None = None,
    *,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """Raise one InputError that lists what is wrong with the equation, or return a summary. Collective.

    Forms are checked first, then their matrices, then derivatives; each round needs the one before to pass.
    The summary has `projection` ("quadratic" or "DEIM"), `dofs`, `inputs`, and the orders of the Taylor
    remainders `jacobian_order` and `gradient_order`: 2 for a right derivative, inf if only rounding remains.
    """
    with FullModel(on_root(comm, lambda: load_case(case)), comm, equation) as model:
        quadratic, problems, orders = model.assembler.is_quadratic, [], {}
        try:
            if not quadratic:
                nonlinear_terms(model.assembler)
        except InputError as error:
            problems.append(str(error))
        for name, test in (("jacobian", _jacobian_order), ("gradient", _gradient_order)):
            try:
                orders[f"{name}_order"] = order = test(model, np.random.default_rng(0))
            except NumericalError as error:
                problems.append(f"The {name} cannot be tested near the initial state. {error}")
                continue
            if order < _LEAST_ORDER:
                problems.append(
                    f"The Taylor remainder of the {name} has order {order:.2f}, not 2, so `dynamics` is not "
                    "differentiable. Smooth its jumps, as tanh(y / 0.01) does for sign(y)."
                )
        refuse(problems)
        projection = "quadratic" if quadratic else "DEIM"
        return {"projection": projection, "dofs": model.dofs, "inputs": model.bounds.inputs, **orders}


def _sample(model: FullModel, generator: np.random.Generator) -> Array:
    parameters = model.case.parameters
    return parameters.scale * generator.uniform(-1, 1, parameters.count)


def _jacobian_order(model: FullModel, generator: np.random.Generator) -> float:
    assembler, y = model.assembler, model.initial_state(_sample(model, generator))
    sizes = np.ones(model.layout.size)
    sizes[: model.dofs] = model.scales.sizes[model.layout.components]
    sizes *= np.abs(model.scales.variation(y)).max() or 1.0
    offset, direction = sizes * generator.uniform(-1, 1, (2, model.layout.size))
    x = model.layout.padded(y) + 0.01 * offset
    assembler.place(x)
    slope = sizes * (assembler.matrix(assembler.jacobian_form) @ direction)
    return _taylor_order(lambda length: sizes * assembler.residual(x + length * direction, 0.0), slope)


def _gradient_order(model: FullModel, generator: np.random.Generator) -> float:
    mu = _sample(model, generator)
    system, y0 = model.at(mu), model.initial_state(mu)
    sizes = 100 * small_controls(model, y0, 0.01)
    base, direction = sizes * generator.uniform(-1, 1, (2, min(_STEPS, model.grid.steps), model.bounds.inputs))
    # Bounds would clip the perturbed controls.
    system.bounds = type(model.bounds)(*np.outer([-np.inf, np.inf], np.ones(model.bounds.inputs)))
    slope = np.vdot(cost_gradient(system, replay(system, y0, 0.01 * base)), direction)
    return _taylor_order(lambda length: replay(system, y0, 0.01 * base + length * direction).cost, slope)


def _taylor_order(along: Callable[[float], Any], slope: Any) -> float:
    """p in |along(h) - along(0) - h slope| = O(h^p), fitted to the remainders that stand out of rounding."""
    base = along(0.0)
    remainders = np.array([np.abs(along(length) - base - length * slope).sum() for length in _LENGTHS])
    if not np.isfinite(remainders).all():
        raise NumericalError("`dynamics` or its derivative is not finite there. Extend the term to such states.")
    clear = remainders > 1e-10 * (np.abs(base).sum() + _LENGTHS * np.abs(slope).sum())
    if clear.sum() < 2:
        return np.inf
    return float(np.polyfit(np.log(_LENGTHS[clear]), np.log(remainders[clear]), 1)[0])
