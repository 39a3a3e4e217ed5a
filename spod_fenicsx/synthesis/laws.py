"""The design of the open loops, of the laws that are given the state, and of the filter that serves the best one."""

from contextlib import suppress
from typing import Any

import numpy as np

from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.estimation.observer import Observer
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.laws.open_loop import OpenLoop
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.feedback.laws.receding import EFFORTS, Receding, steady_guesses
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.synthesis.problem import DesignProblem, closed_loop_costs
from spod_fenicsx.synthesis.selection import best_of

# Candidate discounts of the discrete and the continuous design, times the horizon.
_DISCOUNTS = {True: (0.0, 0.25, 1.0, 2.5, 5.0), False: (0.0, 1.0, 5.0)}
# Above this size an SDRE's closed loops are dear, so those of its LQR choose for it.
_MODES_TO_TRY_ALL = 40
# Candidates for the observer's error of the model in one step.
_DRIFTS = (0.003, 0.02, 0.1)


def open_loop(problem: DesignProblem, name: str) -> OpenLoop:
    model = problem.model
    return OpenLoop(model.measurement, model.bounds, problem.open_loop(name), model.grid.dt)


def regulator(problem: DesignProblem, name: str) -> Regulator:
    """The best LQR or SDRE law on the reduced model, among the references, designs and discounts that are open."""
    model, settings = problem.model, problem.settings
    horizon = model.grid.dt * model.grid.steps
    references: list[Any] = problem.references if name.endswith("-reference") else [None]
    if name == "sdre-reference":
        with suppress(NumericalError):
            references = [problem.controller("lqr-reference").info["reference"]]
    candidates: list[dict[str, Any]] = [
        {"state_dependent": name.startswith("sdre"), "discrete": discrete, "discount": rate, "reference": reference}
        for reference in references
        for discrete in ((True, False) if settings.design == "auto" else (settings.design == "discrete",))
        for rate in ([s / horizon for s in _DISCOUNTS[discrete]] if settings.discount is None else [settings.discount])
    ]

    tried_as = {"state_dependent": False} if model.modes > _MODES_TO_TRY_ALL else {}
    scenarios = problem.validation

    def attempt(option: dict[str, Any]) -> list[float] | NumericalError:
        try:
            return closed_loop_costs(model, Regulator(model, **option | tried_as), scenarios)
        except NumericalError as error:
            return error

    def best_candidate() -> dict[str, Any]:
        outcomes = problem.map(attempt, candidates, f"Tuning {name}")
        solved = [pair for pair in zip(candidates, outcomes, strict=True) if isinstance(pair[1], list)]
        if not solved:
            raise NumericalError(str(outcomes[0]))
        return solved[best_of([costs for _, costs in solved])][0]  # type: ignore[misc]

    law = None
    # On a linear model without bounds the undiscounted discrete design is the optimum, if it has one.
    if len(candidates) == 1 or (
        model.is_linear and len(references) == 1 and np.isinf([*vars(model.bounds).values()]).all()
    ):
        with suppress(*[NumericalError] * (len(candidates) > 1)):
            law = Regulator(model, **candidates[0])
    law = law or Regulator(model, **best_candidate())
    law.info = {
        "design": "discrete" if law.discrete else "continuous",
        "discount": law.discount,
        "reference": None if law.reference is None else law.reference.tolist(),
    }
    return law


def planner(problem: DesignProblem, name: str) -> Planner:
    # A run that comes to rest is decided in its first steps, and a signed cost has a loose tolerance anyway.
    model = problem.model
    hasty = not model.rests_at_origin and not model.at().signed_cost
    return Planner.replanning(model, hasty=hasty) if name == "mpc" else Planner(model)


def receding(problem: DesignProblem, name: str) -> Receding:
    """The effort rises while long runs fail and, on an unstable plant, while that makes them cheaper."""
    model = problem.calibrated.model
    first = Receding.about(model, steady_guesses(model, problem.references), 1.0, problem.settings.discount)
    laws = []
    scores: list[list[float]] = []
    for effort in EFFORTS:
        laws.append(first.with_effort(effort))
        scores += problem.long_runs({f"effort {effort:g}": laws[-1]}, f"Long runs of {name}").values()
        best = best_of(scores)
        if (best < len(laws) - 1 or not is_unstable(model)) and np.isfinite(scores[best]).all():
            break
    law, target = laws[best], laws[best].goal(None).target
    law.info = {"horizon": law.horizon, "effort": law.effort, "discount": law.discount, "target": target.u.tolist()}
    return law


def observer(problem: DesignProblem, name: str) -> Observer:
    """How far the filter trusts the model is chosen on the validation samples, once the laws are to be compared."""
    model, best, rig = problem.model, problem.controller("best"), problem.controller("rig")
    assert isinstance(rig, Rig)
    noise = problem.bench.settings.noise * model.provenance["state_rms"]
    candidates = {str(drift): Observer(best, model, rig.sensors.entries, noise, drift) for drift in _DRIFTS}
    chosen = best_of(list(problem.costs(candidates, f"Tuning {name}").values())) if problem.compares else 1
    law = list(candidates.values())[chosen]
    law.info = {"controller": best.info["name"], "noise": noise, "drift": law.drift, "tuned": problem.compares}
    law.info |= law.sensors.describe(model)
    return law
