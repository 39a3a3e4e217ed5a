"""The design loop of a rig: fit its filter to all runs, try it on fresh scenarios, and repeat while that helps."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.estimation.filter import SURPRISE
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.estimation.watch import Settling
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, affine_law
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.synthesis.problem import DesignProblem
from spod_fenicsx.synthesis.rig.bench import Bench, TrialResult
from spod_fenicsx.synthesis.rig.identification import CLOSE, LOOSE
from spod_fenicsx.synthesis.rig.parts import SMALL, Choice, RigDesign
from spod_fenicsx.synthesis.selection import select, successor
from spod_fenicsx.synthesis.train.imitation import BEHIND, quick_train

logger = logging.getLogger(__name__)

_SCENARIOS = 4
# Shares of a run's first excess cost that are left at its end: the design is done; and the run has calmed the plant.
_SETTLED, _CALMED = 0.005, 0.03
# Costs within this share of each other are a tie.
_TIE = 0.03
# The factor by which a neighbour's covariances differ, and the multiples of the train's weight on the control.
_STRIDE, _EFFORTS = 10.0, (1.0, 20.0, 400.0)
# A loop loses trust at this multiple of the largest strain in its trials, and a relapse waits this much longer.
_STRAIN_MARGIN, _BACKOFF = 4.0, 4


@dataclass
class _Candidate:
    """A rig, and its runs so far."""

    plan: RigDesign
    choice: Choice
    runs: list[TrialResult] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.rig = self.plan.rig(self.choice)

    def ends_within(self, share: float) -> bool:
        return all(abs(run.residual) <= share for run in self.runs)


class _Laws:
    """The design's law at each of its efforts. A gentler train is fitted when it is first asked for."""

    def __init__(self, plan: RigDesign) -> None:
        self._problem, self._first = plan.problem, plan.receding
        self.efforts = [factor * plan.receding.effort for factor in _EFFORTS]
        self._trains = {plan.receding.effort: plan.law}

    def at(self, effort: float, plan: RigDesign, choice: Choice) -> _Candidate:
        teacher = self._first.with_effort(effort)
        if choice.law == "train" and effort not in self._trains:
            self._trains[effort] = quick_train(teacher, self._problem)
        return _Candidate(plan.with_law(teacher, self._trains.get(effort)), choice)


def design(problem: DesignProblem, name: str) -> Rig:
    bench, plan = problem.bench, RigDesign.first(problem.calibrated)
    first = Choice(law="predictive" if bench.settings.law == "predictive" else "train")
    laws = _Laws(plan)
    with bench.plants():
        plan = plan.with_runs(bench.explore(plan.law))
        if bench.setpoints:
            plan = plan.with_runs(bench.record_setpoints(plan.rig(first)))
        best = _race(bench, list(_entrants(plan, first)), 0)
        for number in range(1, bench.rounds):
            if best.ends_within(_SETTLED):
                break
            earlier, best = best, _race(bench, [best, *_neighbours(best, laws)], number)
            if best is earlier:
                break
        if first.law == "train" and not best.ends_within(_CALMED):
            best = _race(bench, [best, *_rivals(best)], bench.rounds)
    if not any(np.isfinite(run.score) for run in best.runs):
        raise NumericalError(
            "No filter on these sensors holds the full model. Raise sensors.count, or allow other places for them."
        )
    _set_trust(best)
    enough = best.rig.info["enough_sensors"] = best.plan.enough_sensors()
    if len(enough) < best.rig.sensors.count:
        numbers = ", ".join(str(index + 1) for index in sorted(enough))
        problem.say(f"By linear theory, these of the {best.rig.sensors.count} readings would nearly do: {numbers}")
    return best.rig


def _entrants(plan: RigDesign, first: Choice) -> Iterator[_Candidate]:
    """The small filter wins a tie. A train that lags its teacher may rest where a plan keeps to a cheaper orbit."""
    yield _Candidate(plan, first)
    if larger := plan.resized():
        yield _Candidate(larger, first)
    train = plan.problem.built.get("tt")
    if not train or train.info.get("held_out_regret", 0.0) > BEHIND:
        yield from _planning(plan, first)


def _planning(plan: RigDesign, choice: Choice) -> Iterator[_Candidate]:
    """On the small model, since a plan takes hundreds of its steps."""
    if plan.bench.settings.law == "auto" and choice.law == "train":
        with suppress(NumericalError):
            yield _Candidate(
                plan if plan.modes == SMALL else plan.with_runs([], modes=SMALL), replace(choice, law="predictive")
            )


def _neighbours(best: _Candidate, laws: _Laws) -> Iterator[_Candidate]:
    """All have learnt from its runs, since a rig goes where no law of the state does. All but the first also have one
    change. A delay undoes a sharp law and a fast filter alike, so a gentler law comes with a slower filter."""
    plan, choice = best.plan.with_runs([run.recording for run in best.runs if run.recording is not None]), best.choice
    slower = replace(choice, inflation=choice.inflation / _STRIDE, caution=choice.caution * _STRIDE)
    yield _Candidate(plan, choice)
    yield _Candidate(plan, replace(choice, inflation=choice.inflation * _STRIDE))
    yield _Candidate(plan, slower)
    for effort in laws.efforts:
        if effort != plan.receding.effort:
            with suppress(NumericalError):
                yield laws.at(effort, plan, slower if effort > plan.receding.effort else choice)
    if plan.ridge == CLOSE:
        yield _Candidate(plan.with_runs([], LOOSE), choice)
    if not best.ends_within(_CALMED):
        yield from _remedies(plan, choice)


def _remedies(plan: RigDesign, choice: Choice) -> Iterator[_Candidate]:
    """Each has a price that the trials do not show, so none is tried on a rig that calms the plant."""
    if choice.adapts:  # it may take a lag for a weak actuator
        yield _Candidate(plan, replace(choice, adapts=False))
    if plan.ridge == LOOSE:  # a close fit is less safe on other plants than the two that it has seen
        yield _Candidate(plan.with_runs([], CLOSE), replace(choice, inflation=choice.inflation / _STRIDE))
    if other := plan.resized():
        yield _Candidate(other, choice)
    yield from _planning(plan, choice)


def _rivals(best: _Candidate) -> Iterator[_Candidate]:
    """A linear law and a constant come last, since either might beat a rig that has not yet learnt."""
    plan, choice, model = best.plan, replace(best.choice, law="train"), best.plan.model
    with suppress(NumericalError):
        yield _Candidate(plan.with_law(plan.receding, None), choice)
    with suppress(NumericalError):
        u = plan.problem.controller("constant").reduced(np.zeros(model.modes))
        gain = np.pad(u[:, None], ((0, 0), (0, model.parameters + model.modes)))
        constant = TensorTrain(model.measurement, model.bounds, affine_law(gain), 0.0)
        yield _Candidate(plan.with_law(plan.receding, constant), choice)


def _race(bench: Bench, candidates: list[_Candidate], number: int) -> _Candidate:
    """The winner in this round's fresh scenarios. The first candidate runs in all of them, and wins a tie. The others
    sit out the second half if they are beaten in the first."""
    numbers, count = range(_SCENARIOS * number, _SCENARIOS * (number + 1)), 0
    for half in numbers[:2], numbers[2:]:
        for candidate, runs in zip(candidates, bench.trials([each.rig for each in candidates], half), strict=True):
            candidate.runs += runs
            logger.debug("Round %d, %s: %s", number, candidate.rig.info, runs)
        count += len(half)
        table = [each.runs[-count:] for each in candidates]
        costs = [[run.score for run in runs] for runs in table]
        floors = [run.floor for run in table[0]]
        winner = candidates[successor(costs, floors, _TIE)]
        candidates = [candidates[index] for index in sorted({0, *select(costs, floors, _TIE)})]
    return winner


def _set_trust(best: _Candidate) -> None:
    """The loop is to trust what it met in its trials, and to expect what it achieved there."""
    rig, plan = best.rig, best.plan
    runs = [run for run in best.runs if np.isfinite(run.score) and np.isfinite(run.estimates).all()]
    rig.most_strain = _STRAIN_MARGIN * max(SURPRISE / 2, *(run.strain for run in best.runs))
    if is_unstable(plan.model) and (calmed := [run for run in runs if abs(run.residual) <= _CALMED]):
        rig.settling = Settling.seen_in([rig.estimator.distance(run.estimates) for run in calmed])
    if (envelope := plan.problem.envelope(plan.model.modes)) is not None:
        envelope = replace(envelope, coordinates=envelope.coordinates @ plan.plant.embedding, backoff=_BACKOFF)
        # The loop judges estimates, and a first one may lie further out than any state.
        seen = np.insert(np.vstack([*(run.estimates for run in runs), plan.visited]), 0, 1.0, axis=1)
        rig.envelope = envelope.including(np.vstack([plan.first_estimates(rig.estimator), seen]))
