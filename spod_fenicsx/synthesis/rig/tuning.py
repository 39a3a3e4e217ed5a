"""The design loop of a rig: fit its filter to all runs, improve its law on that model, try it, and repeat."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.estimation.filter import SURPRISE
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.estimation.watch import Settling
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.synthesis.problem import DesignProblem
from spod_fenicsx.synthesis.rig.bench import SCENARIOS, Bench, TrialResult
from spod_fenicsx.synthesis.rig.descent import Descent
from spod_fenicsx.synthesis.rig.laws import constant_law, scheduled, train_law
from spod_fenicsx.synthesis.rig.parts import LARGE, SMALL, RigDesign
from spod_fenicsx.synthesis.rig.rehearsal import Rehearsal
from spod_fenicsx.synthesis.rivals import Rival
from spod_fenicsx.synthesis.selection import select, successor

logger = logging.getLogger(__name__)

# Shares of a run's first excess cost that are left at its end: the design is done; and the run has calmed the plant.
_SETTLED, _CALMED = 0.005, 0.03
# Costs within this share of each other are a tie.
_TIE = 0.03
# The design ends after so many rounds that brought no rig with this lead, and so many rigs meet in its last race.
_PATIENCE, _LEAD, _FINALISTS = 3, 0.1, 3
# Of the descent's steps, as a share of the control's usual size, while all is left to gain. Later their noise matters.
# The first are short too, since the emulator has few runs to go by.
_LENGTH, _FIRST_LENGTH = 0.75, 0.3
_TRIALS = 2 * SCENARIOS
# A loop loses trust at this multiple of the largest strain in its trials, and a relapse waits this much longer.
_STRAIN_MARGIN, _BACKOFF = 4.0, 4


@dataclass
class _Candidate:
    """A rig, and its runs so far."""

    plan: RigDesign
    runs: list[TrialResult] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.rig = self.plan.rig()

    def as_rival(self, rival: Rival) -> "_Candidate":
        """With the rival's law. The filter stays, to judge trust."""
        other = _Candidate(self.plan)
        other.rig.inner = rival.compensator
        other.rig.info |= {"law": rival.info["name"], "setting": rival.info["setting"]}
        return other

    def ends_within(self, share: float) -> bool:
        return all(abs(run.residual) <= share for run in self.runs)

    @property
    def residual(self) -> float:
        """The mean, in which a run that diverged counts as a bad one."""
        return float(np.mean([min(run.residual, 2.0) for run in self.runs]))


def design(problem: DesignProblem, name: str) -> Rig:
    bench, plan = problem.bench, RigDesign.first(problem.calibrated)
    with bench.plants():
        plan = plan.with_runs(bench.explore(plan.law, 0))
        if bench.setpoints:
            plan = plan.with_runs(bench.record_setpoints(plan.rig()))
        tried = _rounds(plan, [])
        # Where rest is free, nothing is cheaper than to settle.
        is_done = bench.rounds == 1 or (tried[-1].ends_within(_SETTLED) and plan.model.rests_at_origin)
        best = tried[-1] if is_done else _final(tried)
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


def _rounds(plan: RigDesign, earlier: list[_Candidate]) -> list[_Candidate]:
    """The rigs of the `earlier` rounds, and of at least one more. Each round has scenarios of its own."""
    bench, tried = plan.bench, list(earlier)
    while True:
        number, candidate = len(tried), _Candidate(plan)
        (candidate.runs,) = bench.trials([candidate.rig], range(_TRIALS * number, _TRIALS * (number + 1)))
        logger.debug("Round %d, %s: %s", number, candidate.rig.info, candidate.runs)
        plan.problem.say(f"In round {number + 1}, the rig leaves {candidate.residual:z.1%} of the excess cost")
        tried.append(candidate)
        # A learnt law that has only just settled has no margin yet. And unless rest is free, an orbit may be cheaper.
        settled = all(each.ends_within(_SETTLED) for each in tried[-2:]) and (number or plan.model.rests_at_origin)
        if settled or _has_stalled([each.residual for each in tried]):
            return tried
        if len(tried) >= bench.rounds:
            if number and not earlier and not candidate.ends_within(_CALMED):
                plan.problem.say("The rigs were still improving. Raise budget.rounds for more of them.")
            return tried
        # Runs that end calm are where the study's basis was built for, and its modes also hold the way there.
        plan.follows = bool(np.median([abs(run.residual) for run in tried[0].runs]) > _CALMED)
        runs = [recording for run in candidate.runs for recording in run.recordings]
        candidate.runs = [replace(run, recordings=()) for run in candidate.runs]  # their remainders are large
        plan = plan.with_runs(runs + bench.explore(candidate.rig, number + 1), SMALL if plan.plans else LARGE)
        if not plan.plans:
            length = _LENGTH * np.sqrt(np.clip(candidate.residual, _CALMED, 1))
            plan = _rehearsed(plan, length if number else min(length, _FIRST_LENGTH), number)


def _has_stalled(residuals: list[float]) -> bool:
    """Whether none of the last rounds has a lead on the earlier ones that is more than luck."""
    earlier = min(residuals[:-_PATIENCE], default=np.inf)
    return min(residuals[-_PATIENCE:]) > earlier - max(_SETTLED / 2, _LEAD * min(1.0, abs(earlier)))


def _final(tried: list[_Candidate]) -> _Candidate:
    """The leaders race, since a lucky round flatters a rig, and so does the best rival unless the case names a law.
    If no rig has calmed the plant, a predictive law is tried first."""
    plan = tried[-1].plan
    is_free = plan.bench.settings.law == "auto"
    if is_free and not any(each.ends_within(_CALMED) for each in tried):
        with suppress(NumericalError):
            tried = _rounds(plan.planning(), tried)
    ranked = tried[-1:] if tried[-1].ends_within(_SETTLED) else sorted(tried, key=lambda each: each.residual)
    leaders = ranked[:_FINALISTS]
    # Under random disturbances a round is mostly luck, so each kind of law sends its best.
    leaders += [each for each in ranked if each.plan.plans not in {leader.plan.plans for leader in leaders}][:1]
    if is_free and not plan.bench.setpoints and (rival := plan.problem.best_rival(leaders[0].rig)):
        leaders.append(leaders[0].as_rival(rival))
    return _race(plan.bench, leaders, len(tried))


def _rehearsed(plan: RigDesign, length: float, number: int) -> RigDesign:
    """With its law after a descent on the emulator. Only a trial can judge that law: it goes where no run has been.

    A law that was made for the state may be too sharp for any estimate, and then no small change mends it. So at first
    one also starts from a constant. An LQR that stands in for the study's train is no start: far from rest it sits at
    its bounds, where it has no gradient.
    """
    descent, starts = Descent(plan.problem, Rehearsal(plan), [plan.problem.seed, number]), [train_law(plan)]
    if not plan.learnt:
        starts = [scheduled(plan, law) for law in [*starts * plan.has_train, constant_law(plan)]]
    laws = [descent.improved(law, length) for law in starts]
    return plan.with_law(laws[descent.best(laws) if len(laws) > 1 else 0])


def _race(bench: Bench, candidates: list[_Candidate], number: int) -> _Candidate:
    """The winner in this round's fresh scenarios. The first candidate wins a tie. The others sit out the second half if
    they are beaten in the first."""
    numbers, winner = range(_TRIALS * number, _TRIALS * (number + 1)), candidates[0]
    for half in numbers[:SCENARIOS], numbers[SCENARIOS:]:
        if len(candidates) == 1:
            break
        for candidate, runs in zip(candidates, bench.trials([each.rig for each in candidates], half), strict=True):
            candidate.runs += runs
            logger.debug("Race, %s: %s", candidate.rig.info, runs)
        table = [each.runs[numbers.start - half.stop :] for each in candidates]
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
    if is_unstable(plan.model) and (calmed := [run for run in runs if run.residual <= _CALMED]):
        rig.settling = Settling.seen_in([rig.estimator.distance(run.estimates) for run in calmed])
    if (envelope := plan.problem.envelope(plan.model.modes)) is not None:
        coordinates = envelope.coordinates @ plan.plant.embedding[: envelope.coordinates.shape[1]]
        envelope = replace(envelope, coordinates=coordinates, backoff=_BACKOFF)
        # The loop judges estimates, and a first one may lie further out than any state.
        seen = np.insert(np.vstack([*(run.estimates for run in runs), plan.visited]), 0, 1.0, axis=1)
        rig.envelope = envelope.including(np.vstack([plan.first_estimates(rig.estimator), seen]))
