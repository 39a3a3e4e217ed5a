"""Choose a rig's filter and law by closed loops of the full model."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.estimation.filter import SURPRISE
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.estimation.watch import Settling
from spod_fenicsx.feedback.laws.receding import EFFORTS
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.synthesis.problem import DesignProblem, best_of
from spod_fenicsx.synthesis.rig.bench import Recording, Scores
from spod_fenicsx.synthesis.rig.parts import Choice, RigDesign
from spod_fenicsx.synthesis.train.imitation import quick_train

logger = logging.getLogger(__name__)

# A delay that nobody stated may raise the cost by this factor before it sways the choice.
_LATE_ALLOWANCE = 1.3
# A loop loses trust at this multiple of the largest strain in validation.
_STRAIN_MARGIN = 4.0
# The envelope holds the estimates of trials that went well, with this margin. A relapse waits this much longer.
_TRIAL_MARGIN, _BACKOFF = 1.2, 4
_DITHER = 0.3
# Shares of a long run's excess cost that are left at its end: the filter has learnt enough; a rig is stuck; and a law
# of the state is given up.
_SETTLED, _STUCK, _HOPELESS = 0.005, 0.03, 0.1
# Batches of a rig's own runs that its filter may learn from.
_BATCHES = 4
_PREDICTIVE_EFFORT = 4.0
# Of the slower filters that compete if a delay undoes the best rig.
_CAUTION = 30.0
# A rig is dearer than another if it costs this share more within the case's own range.
_DEARER = 0.1


class _Contest:
    """The rigs that have run on the full model."""

    def __init__(self, problem: DesignProblem) -> None:
        self._bench = problem.bench
        self._worth = _DEARER if problem.bench.overreaches else 1.0
        self.results: dict[tuple[RigDesign, Choice], tuple[Rig, Scores]] = {}

    def enter(self, plan: RigDesign, choices: list[Choice]) -> None:
        new = [choice for choice in dict.fromkeys(choices) if (plan, choice) not in self.results]
        rigs = {str(choice): plan.rig(choice) for choice in new}
        if rigs:
            for choice, (name, found) in zip(new, self._bench.trials(rigs, "Trials of the rig").items(), strict=True):
                self.results[plan, choice] = rigs[name], found

    def best(self, among: list[tuple[RigDesign, Choice]] | None = None) -> tuple[RigDesign, Choice]:
        """The cheapest, of those that settle if any does.

        Settling is not worth twice the cost within the case's range, and settling beyond it is worth a tenth.
        """
        among = among or list(self.results)
        plain = {entry: self.results[entry][1].scores[-2] for entry in among}
        lowest = min(plain.values())
        among = [entry for entry in among if plain[entry] <= lowest + self._worth * abs(lowest)]
        among = [entry for entry in among if self.results[entry][1].residual <= _STUCK] or among
        scores = np.array([self.results[entry][1].scores for entry in among])
        least = scores[:, -1].min()
        scores[:, -1] = np.maximum(scores[:, -1], least + (_LATE_ALLOWANCE - 1) * abs(least))
        return among[best_of(scores.tolist())]

    @property
    def is_decided(self) -> bool:
        """Whether the best rig settles in every trial, and bears a delay."""
        return bool(self.results) and self.results[self.best()][1].residual <= _STUCK and self.bears_delay

    @property
    def bears_delay(self) -> bool:
        """Whether the late actuator left the best rig's first trial within twice its cost."""
        scores = self.results[self.best()][1].scores
        return scores[-1] - scores[0] <= abs(scores[0])

    def vary(self, plan: RigDesign, base: Choice, changes: dict[str, float]) -> None:
        """Each change alone, and then together all those that helped."""
        variants = {key: replace(base, **{key: value}) for key, value in changes.items()}  # type: ignore[arg-type]
        self.enter(plan, [base, *variants.values()])
        helped = [key for key, choice in variants.items() if self.best([(plan, base), (plan, choice)])[1] != base]
        self.enter(plan, [replace(base, **{key: changes[key] for key in helped})])  # type: ignore[arg-type]


def design(problem: DesignProblem, name: str) -> Rig:
    """A tensor train is the fastest law, so an unstable plant gets a predictive one only if no train settles."""
    problem = problem.calibrated
    model, contest, first = problem.model, _Contest(problem), RigDesign.first(problem)
    kind, recordings = problem.bench.settings.law, first.recordings
    doubt = _doubt(first) if kind == "auto" else None
    if kind != "predictive" and doubt is None:
        recordings = _try_trains(contest, first)
    if kind == "predictive" or (kind == "auto" and is_unstable(model) and not contest.is_decided):
        with suppress(*[NumericalError] * bool(contest.results)):
            receding = first.receding.with_effort(_PREDICTIVE_EFFORT if is_unstable(model) else 1.0)
            choice = Choice(lead=0.0)
            plan = _relearnt(RigDesign(problem, receding, None, recordings, predictive=True), choice)
            contest.enter(_with_setpoint_runs(plan, choice), [choice])
    if doubt is not None:
        # A law that only slips at the edge of the range may still make the better rig.
        within = doubt.scores[-2]
        if contest.results[contest.best()][1].scores[-2] > within + _DEARER * abs(within):
            with suppress(NumericalError):
                _try_trains(contest, first)
    plan, choice = contest.best()
    for (tried, option), (_, outcome) in contest.results.items():
        logger.debug("Predictive %s, effort %g, %s: %s", tried.predictive, tried.receding.effort, option, outcome)
    rig, outcome = contest.results[plan, choice]
    if not np.isfinite(outcome.scores[:-1]).any():
        raise NumericalError(
            "No filter on these sensors holds the full model. Raise sensors.count, or allow other places for them."
        )
    _set_trust(rig, plan, outcome)
    period = rig.timing.hold * model.grid.dt
    rig.info = rig.sensors.describe(model) | {"period": period, "noise": np.sqrt(rig.estimator.noise).tolist()}
    rig.info |= {"modes": len(plan.plant.rest), "effort": plan.receding.effort, **vars(choice)}
    rig.info |= {"law": "predictive" if plan.predictive else "train", "iterations": plan.plant.dynamics.iterations}
    return rig


def _set_trust(rig: Rig, plan: RigDesign, trials: Scores) -> None:
    """The loop is to trust what it met in its trials, and to expect what it achieved there."""
    model, runs = plan.model, [run for run in trials.estimates if np.isfinite(run).all()]
    rig.most_strain = _STRAIN_MARGIN * max(trials.strain, SURPRISE / 2)
    if (envelope := plan.problem.envelope(model.modes)) is not None:
        envelope = replace(envelope, coordinates=envelope.coordinates @ plan.plant.embedding, backoff=_BACKOFF)
        # The loop judges estimates, and a first one may lie further out than any state.
        rig.envelope = envelope.including(plan.first_estimates(rig.estimator))
    long = [run for run in runs if len(run) * rig.timing.hold > 2 * model.grid.steps]
    if rig.envelope is not None and long and trials.residual <= _STUCK:
        rig.envelope = rig.envelope.including(np.insert(np.vstack(runs), 0, 1.0, axis=1), _TRIAL_MARGIN)
        if is_unstable(model):
            rig.settling = Settling.seen_in([rig.estimator.distance(run) for run in long])
    if rig.envelope is not None and rig.setpoints is not None:  # the runs with set-points came after its box
        rig.envelope = rig.envelope.including(np.insert(plan.visited, 0, 1.0, axis=1))


def _doubt(plan: RigDesign) -> Scores | None:
    """The law's trials, if it does not hold the full model although it is given the state."""
    if not is_unstable(plan.model):
        return None
    outcome = plan.bench.trials({"law": plan.law}, "Trials of the rig's law")["law"]
    return None if outcome.residual <= _HOPELESS else outcome


def _try_trains(contest: _Contest, plan: RigDesign) -> list[Recording]:
    """An unstable plant also tries gentler laws, since noise and delay undo a sharp one. Returns the runs so far."""
    problem, bench, unstable = plan.problem, plan.bench, is_unstable(plan.model)
    plan = plan.with_runs(bench.record(plan.law, _DITHER, 0)[0])
    plan = _with_setpoint_runs(_relearnt(plan, Choice()) if unstable else plan, Choice())
    listening = max(1, plan.model.grid.steps // (16 * bench.timing.hold))
    contest.vary(plan, Choice(), {"inflation": 300.0, "listening": listening, "lead": 0.0})
    if not contest.bears_delay:
        contest.enter(plan, [replace(base, caution=_CAUTION) for base in (Choice(), contest.best()[1])])
    for effort in (effort for effort in EFFORTS if effort > plan.receding.effort and unstable):
        if contest.is_decided:
            break
        with suppress(NumericalError):
            receding = plan.receding.with_effort(effort)
            gentler = RigDesign(problem, receding, quick_train(receding, problem), plan.recordings)
            contest.enter(gentler, [replace(contest.best()[1], lead=lead) for lead in (0.0, 0.5)])
            if contest.best()[0] is not gentler and np.isfinite(contest.results[contest.best()][1].scores).all():
                break
    return plan.recordings


def _with_setpoint_runs(plan: RigDesign, choice: Choice) -> RigDesign:
    if not plan.bench.setpoints:
        return plan
    return plan.with_runs(plan.bench.record_setpoints(plan.rig(choice)), same_places=True)


def _relearnt(plan: RigDesign, choice: Choice) -> RigDesign:
    """A rig goes where no law of the state does, and its model is poor there. So it learns from its own runs."""
    for number in range(1, 1 + _BATCHES):
        runs, outcome = plan.bench.record(plan.rig(choice), 0.0, number)
        logger.debug("The rig's own runs: %s", outcome)
        plan = plan.with_runs(runs, same_places=number > 1)
        if outcome.residual <= _SETTLED or not runs:
            break
    return plan
