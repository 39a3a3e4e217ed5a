"""How much work each stage of a study is, and how long that takes at the pace of the samples solved so far."""

from dataclasses import dataclass

from spod_fenicsx.case import Case

STAGES = ("snapshots", "reduced model", "controllers", "verdict", "evaluation")

# Counted on small studies of Burgers' equation and the step. In horizons of the full model: a closed loop that enriches
# the basis or that is evaluated at length, a rig with its rivals, its verdict, and the tests of robustness.
_ENRICHING, _LONG, _RIG, _VERDICT, _ROBUSTNESS = 3, 5, 600, 150, 250
# Likewise an optimum, beside the two sweeps of each iteration.
_START = 6
# Seconds for each mode and time step: of a law in a closed loop, and of the whole design on the reduced model.
_LAW, _DESIGN = 4e-5, 0.015


@dataclass(frozen=True)
class Work:
    """Optima and horizons of the full model, and seconds of one core for the reduced model."""

    optima: float = 0
    horizons: float = 0
    seconds: float = 0


def work_of(case: Case, *, grown: bool = False) -> dict[str, Work]:
    """By stage. A study that has `grown` has used all the samples, modes and closed loops of its budget."""
    feedback, evaluation, rig = case.feedback, case.evaluation, case.sensors.exist
    count, laws = case.sampling.count, len(feedback.controllers)
    modes = (case.budget.modes if grown else case.basis.size) or 20
    loops = feedback.enrich if grown else min(feedback.enrich, 4)
    added = max(0, min(loops, (case.budget.samples or 0) - count)) if case.sampling.control == "optimal" else 0

    def closed(horizons: float, optima: float = 0, design: float = 0) -> Work:
        return Work(optima, horizons, case.time.steps * modes * (_LAW * horizons + design))

    taught = (rig + ("tt" in feedback.controllers)) / 2
    tests = evaluation.count + _LONG * min(evaluation.count, evaluation.long_count)
    stages = (
        Work(count) if case.sampling.control == "optimal" else Work(0, count),
        closed(_ENRICHING * loops + added + 5 * bool(loops), added),
        closed(feedback.validation_count * laws + _RIG * rig, 1, _DESIGN * (0.2 + modes / 25) * max(0.1, taught)),
        closed(_VERDICT) if rig and evaluation.verdict else None,
        closed(tests * (laws + rig + 3) + _ROBUSTNESS * evaluation.robustness, evaluation.count),
    )
    return {name: work for name, work in zip(STAGES, stages, strict=True) if work is not None}


class Timetable:
    """The forecast for `groups` that work at once."""

    def __init__(self, case: Case, groups: int) -> None:
        self._work, self._groups = work_of(case), groups
        self._seconds = self._horizons = 0.0
        self._optima: list[float] = []

    def stages(self, last: str) -> list[str]:
        return [stage for stage in STAGES[: STAGES.index(last) + 1] if stage in self._work]

    def observe(self, seconds: float, iterations: int | None) -> None:
        """The time of an optimum or, without `iterations`, of one horizon."""
        self._horizons += 1 if iterations is None else _START + 2 * iterations
        self._seconds += seconds
        self._optima += [] if iterations is None else [seconds]

    def seconds(self, stage: str) -> float | None:
        """None until something has been observed."""
        if not self._seconds:
            return None
        work, horizon = self._work[stage], self._seconds / self._horizons
        optimum = sum(self._optima) / len(self._optima) if self._optima else 2 * _START * horizon
        # Only the snapshots keep many ranks busy.
        groups = min(self._groups, max(work.optima, 8))
        return (work.optima * optimum + work.horizons * horizon + work.seconds) / groups
