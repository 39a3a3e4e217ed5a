"""Choose a regulator's design, discount and reference by closed-loop runs of the reduced model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.reduced import ReducedModel

# Candidate discounts, times the horizon.
_DISCOUNTS = {True: (0.0, 0.25, 1.0, 2.5, 5.0), False: (0.0, 1.0, 5.0)}


class Mapper(Protocol):
    """Applies a function to items, perhaps on several ranks; the label names the work in progress reports."""

    def __call__[T, R](self, function: Callable[[T], R], items: Sequence[T], label: str) -> list[R]: ...


def serial[T, R](function: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
    return [function(item) for item in items]


@dataclass(frozen=True)
class Scenario:
    """A reduced initial state and its mu. A run has diverged once its running cost passes `peak`."""

    z: Array
    mu: Array | None = None
    peak: float = np.inf


def closed_loop(model: ReducedModel, controller: Controller, scenario: Scenario) -> Trajectory | None:
    """The reduced model under a controller of its leading modes, or None if that diverges or fails."""

    def law(k: int, z: Array) -> Array:
        return controller.reduced(z[: controller.modes], k * model.grid.dt, scenario.mu)

    try:
        return simulate(model.at(scenario.mu), scenario.z, law, peak=scenario.peak)
    except NumericalError:
        return None


def closed_loop_costs(model: ReducedModel, controller: Controller, scenarios: Sequence[Scenario]) -> list[float]:
    runs = (closed_loop(model, controller, scenario) for scenario in scenarios)
    return [np.inf if run is None else run.cost for run in runs]


def best_of(costs: Sequence[Sequence[float]]) -> int:
    """The row of costs (candidates, samples) that diverges least often, and then has the least mean regret.

    Regret is the logarithm of the cost over the sample's lowest, so that small and large states count alike.
    """
    table = np.maximum(np.array(costs, dtype=float), 1e-300)
    finite = np.isfinite(table)
    regret = np.log(np.where(finite, table, 1.0) / np.where(finite, table.min(axis=0), 1.0))
    return int(np.lexsort((regret.sum(axis=1), (~finite).sum(axis=1)))[0])


def tune_regulator(
    model: ReducedModel,
    scenarios: Sequence[Scenario],
    *,
    state_dependent: bool,
    references: Sequence[Array | None] = (None,),
    design: str = "auto",
    discount: float | None = None,
    mapper: Mapper = serial,
) -> Regulator:
    """The best LQR or SDRE law among the references and the designs and discounts that are left open."""
    horizon = model.grid.dt * model.grid.steps
    candidates: list[dict[str, Any]] = [
        {"state_dependent": state_dependent, "discrete": discrete, "discount": rate, "reference": reference}
        for reference in references
        for discrete in ((True, False) if design == "auto" else (design == "discrete",))
        for rate in ([share / horizon for share in _DISCOUNTS[discrete]] if discount is None else [discount])
    ]

    def attempt(settings: dict[str, Any]) -> list[float] | NumericalError:
        try:
            return closed_loop_costs(model, Regulator(model, **settings), scenarios)
        except NumericalError as error:
            return error

    outcomes = mapper(attempt, candidates, f"Tuning {'SDRE' if state_dependent else 'LQR'}")
    solved = [
        (settings, costs) for settings, costs in zip(candidates, outcomes, strict=True) if isinstance(costs, list)
    ]
    if not solved:
        raise NumericalError(str(outcomes[0]))
    settings = solved[best_of([costs for _, costs in solved])][0]
    regulator = Regulator(model, **settings)
    regulator.info = {
        "design": "discrete" if regulator.discrete else "continuous",
        "discount": regulator.discount,
        "reference": None if regulator.reference is None else regulator.reference.tolist(),
    }
    return regulator
