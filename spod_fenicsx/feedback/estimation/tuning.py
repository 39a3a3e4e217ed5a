"""Choose a rig's filter and law by closed loops of the full model."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.design import DesignProblem, best_of, is_unstable
from spod_fenicsx.feedback.estimation.design import Choice, RigDesign
from spod_fenicsx.feedback.estimation.filter import SURPRISE
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.laws.receding import EFFORTS
from spod_fenicsx.feedback.surrogate.fitting import quick_train

logger = logging.getLogger(__name__)

# A delay that nobody stated may raise the cost by this factor before it sways the choice.
_LATE_ALLOWANCE = 1.3
# A loop loses trust at this multiple of the largest strain in validation.
_STRAIN_MARGIN = 4.0


class _Contest:
    """The rigs that have run on the full model."""

    def __init__(self, problem: DesignProblem) -> None:
        self._bench = problem.bench
        self.results: dict[tuple[RigDesign, Choice], tuple[Rig, list[float], float]] = {}

    def enter(self, plan: RigDesign, choices: list[Choice]) -> None:
        new = [choice for choice in dict.fromkeys(choices) if (plan, choice) not in self.results]
        rigs = {str(choice): plan.rig(choice) for choice in new}
        if rigs:
            for choice, (name, found) in zip(new, self._bench.trials(rigs, "Trials of the rig").items(), strict=True):
                self.results[plan, choice] = rigs[name], *found

    def best(self, among: list[tuple[RigDesign, Choice]] | None = None) -> tuple[RigDesign, Choice]:
        among = among or list(self.results)
        scores = np.array([self.results[entry][1] for entry in among])
        least = scores[:, -1].min()
        scores[:, -1] = np.maximum(scores[:, -1], least + (_LATE_ALLOWANCE - 1) * abs(least))
        return among[best_of(scores.tolist())]

    def vary(self, plan: RigDesign, base: Choice, changes: dict[str, float]) -> None:
        """Each change alone, and then together all those that helped."""
        variants = {key: replace(base, **{key: value}) for key, value in changes.items()}  # type: ignore[arg-type]
        self.enter(plan, [base, *variants.values()])
        helped = [key for key, choice in variants.items() if self.best([(plan, base), (plan, choice)])[1] != base]
        self.enter(plan, [replace(base, **{key: changes[key] for key in helped})])  # type: ignore[arg-type]


def _holds(scores: list[float]) -> bool:
    """Whether every trial finished, and the late actuator did not undo the first."""
    return bool(np.isfinite(scores).all() and scores[-1] - scores[0] <= abs(scores[0]))


def design(problem: DesignProblem, name: str) -> Rig:
    """An unstable plant also tries gentler laws, since noise and delay undo a law that is sharp."""
    model, contest, plan = problem.model, _Contest(problem), RigDesign.first(problem)
    listening = max(1, model.grid.steps // (16 * problem.bench.timing.hold))
    changes = {"inflation": 300.0, "listening": listening, "lead": 0.0}
    contest.vary(plan, Choice(), changes)
    for effort in (effort for effort in EFFORTS if effort > plan.effort and is_unstable(model)):
        with suppress(NumericalError):
            gentler = plan.with_law(quick_train(plan.receding.with_effort(effort), problem), effort)
            choice = contest.best()[1]
            contest.enter(gentler, [replace(choice, lead=lead) for lead in (0.0, 0.5)])
            if contest.best()[0] is not gentler and _holds(contest.results[contest.best()][1]):
                break
    plan, choice = contest.best()
    for (tried, option), (_, scores, strain) in contest.results.items():
        logger.debug("Effort %g, %s: scores %s, strain %.3g", tried.effort, option, np.round(scores, 5), strain)
    rig, scores, strain = contest.results[plan, choice]
    if not np.isfinite(scores[:-1]).any():
        raise NumericalError(
            "No filter on these sensors holds the full model. Raise sensors.count, or allow other places for them."
        )
    rig.most_strain = _STRAIN_MARGIN * max(strain, SURPRISE / 2)
    if (envelope := problem.envelope(model.modes)) is not None:
        rig.envelope = replace(envelope, coordinates=envelope.coordinates @ plan.plant.embedding)
    period = rig.timing.hold * model.grid.dt
    rig.info = rig.sensors.describe(model) | {"period": period, "noise": np.sqrt(rig.estimator.noise).tolist()}
    rig.info |= {"modes": len(plan.plant.rest), "effort": plan.effort, **vars(choice)}
    return rig
