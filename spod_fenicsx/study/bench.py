"""The full model as a test bench: the runs that a filter learns from, and the trials that judge a loop."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.sampling import (
    at_end_of_range,
    draw_parameters,
    draw_within_reach,
)
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.loop.hardware import timing_of
from spod_fenicsx.loop.scenarios import Trial, dither_for
from spod_fenicsx.loop.setpoints import steps_through
from spod_fenicsx.loop.trials import Run, run_trial
from spod_fenicsx.optimal import simulate
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.study.enrichment import run_of
from spod_fenicsx.study.sensing import sensor_candidates
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.trajectory_files import read_part
from spod_fenicsx.synthesis.problem import late_mean, long_run_score
from spod_fenicsx.synthesis.rig.bench import Recording, Scores

_LONG_TRIALS = 2
_HORIZONS = 3
# A release lasts until the fastest mode has grown by e to this power.
_GROWTH = 3.0


class StudyBench:
    """Every method is collective, and so is the first use of a property."""

    def __init__(self, context: Context, model: ReducedModel) -> None:
        self.context, self.model, self._map = context, model, context.workers.map
        self.settings, self.timing = context.case.sensors, timing_of(context.full)
        self.setpoints: Mapping[str, tuple[float, float]] = context.case.setpoint
        self.overreaches = max(context.case.feedback.reach) > 1

    @cached_property
    def candidates(self) -> Array:
        return sensor_candidates(self.context.full)

    @cached_property
    def runs(self) -> list[Recording]:
        """The finished runs that the basis was built from."""
        self.candidates  # noqa: B018  (collective)
        folder, names = self.context.folder.snapshots, self.model.provenance["files"]

        def recording(name: str) -> Recording | None:
            stored = read_part(self.context.full, folder / name)
            return None if stored is None else self._recording(run_of(stored))

        found = self._map(recording, names[:: -(-len(names) // 40)], "Reading runs")
        return [run for run in found if run is not None]

    @cached_property
    def recordings(self) -> list[Recording]:
        return [*self.runs, *self._releases()]

    def _recording(self, run: Run) -> Recording | None:
        if run.status != "finished":
            return None
        model, states, mus = self.model, run.trajectory.states, run.parameters(self.model.parameters)
        full, layout = self.context.full, self.context.full.layout
        z = layout.sum(states @ layout.share(model.projector.T))
        z -= np.insert(mus, 0, 1.0, axis=1) @ model.measurement.offset.T
        readings = layout.entries(states, self.candidates)
        if names := self.context.case.sensors.outputs:
            outputs = run.outputs(full)[:, [full.output_names.index(name) for name in names]]
            readings = np.hstack([readings, np.vstack([outputs[:1], outputs])])
        return Recording(
            np.hstack([mus, z]),
            run.trajectory.controls,
            readings.astype(np.float32),
            run.trial.switch if run.trial.kicked else None,
        )

    def record(self, controller: Controller, dither: float, number: int) -> tuple[list[Recording], Scores]:
        case, steps = self.context.case, _HORIZONS * self.model.grid.steps

        def run(index: int) -> tuple[Recording | None, Scores]:
            first = 2 * 10**7 + 4 * number + 2 * index
            mu, other = (draw_within_reach(case, "design", first + leg) for leg in (0, 1))
            # Every other batch has two horizons to recover from a kick, and the rest as long at an end of the range.
            mu, other = (at_end_of_range(case, mu, upper=bool(index)), other) if self.model.parameters else (mu, mu)
            trial = Trial(mu, steps, 2 * steps // 3, other, dither=dither)
            if number % 2:
                trial = Trial(other, steps, steps // 3, mu, kicked=True, dither=dither)
            found = run_trial(self.context.full, self.model, trial, controller, 1e-5)
            return self._recording(found), self._scores(found)

        self.candidates  # noqa: B018  (collective)
        recordings, outcomes = zip(*self._map(run, range(2), "Runs for the filter to learn from"), strict=True)
        return [found for found in recordings if found is not None], _joined(outcomes)

    def record_setpoints(self, rig: Controller) -> list[Recording]:
        case = self.context.case

        def run(index: int) -> Recording | None:
            trial = Trial(draw_within_reach(case, "design", 5 * 10**7 + index), _HORIZONS * self.model.grid.steps)
            schedule = steps_through(self.setpoints, case.time.end, case.time.end, rising=bool(index))
            return self._recording(run_trial(self.context.full, self.model, trial, rig, 1e-5, schedule=schedule))

        self.candidates  # noqa: B018  (collective)
        return [found for found in self._map(run, range(2), "Runs with set-points") if found is not None]

    def _releases(self) -> list[Recording]:
        """Short runs from an unstable steady state under a weak dither alone: a closed loop hides what grows."""
        model, full, known = self.model, self.context.full, self.model.provenance
        if "eigenvalues" not in known or not is_unstable(model):
            return []
        growth, rest = max(real for real, _ in known["eigenvalues"]), np.array(known["steady"]["u"])
        steps = int(np.clip(_GROWTH / (growth * model.grid.dt), 4, model.grid.steps))

        def run(index: int) -> Recording | None:
            trial = Trial(draw_within_reach(self.context.case, "design", 3 * 10**7 + index), steps)
            controls = rest + 0.1 * np.array(known["control_rms"]) * dither_for(trial, model.inputs, model.grid.steps)
            with suppress(NumericalError):
                y = full.steady_state(trial.mu, rest)
                path = simulate(full.at(trial.mu), y, lambda k, _: controls[k], steps=steps, accuracy=1e-7)
                return self._recording(Run(trial, path))
            return None

        return [found for found in self._map(run, range(4), "Runs from the steady state") if found is not None]

    def long_trials(self) -> list[Trial]:
        """After one horizon, a kick and a new mu. Each starts at an end of the range."""
        case, steps = self.context.case, self.model.grid.steps
        mus = [draw_within_reach(case, "validation", index) for index in range(_LONG_TRIALS + 1)]
        later = [mu if self.model.parameters else None for mu in mus[1:]]
        if self.model.parameters:
            mus = [at_end_of_range(case, mu, upper=index % 2 == 0) for index, mu in enumerate(mus)]
        return [Trial(mu, _HORIZONS * steps, steps, then, kicked=True) for mu, then in zip(mus, later, strict=False)]

    def trials(self, rigs: Mapping[str, Controller], label: str) -> dict[str, Scores]:
        """The long trials, one run within the case's own range, and the first again with a late actuator.

        That run lasts one horizon, unless it alone can show what settles within the range. The long trials leave the
        ends of the range before an unstable plant has settled there, so two more stay at them.
        """
        case, steps = self.context.case, self.model.grid.steps
        plain = Trial(
            draw_parameters(case, "validation", _LONG_TRIALS + 1), steps * (_HORIZONS if self.overreaches else 1)
        )
        long = self.long_trials()
        held = [Trial(trial.mu, trial.steps) for trial in long if self.model.parameters and is_unstable(self.model)]
        return self.scored(rigs, [*long, *held, plain, replace(long[0], actuator="late")], label)

    def scored(self, candidates: Mapping[str, Controller], trials: Sequence[Trial], label: str) -> dict[str, Scores]:
        def attempt(task: tuple[str, Trial]) -> Scores:
            return self._scores(run_trial(self.context.full, self.model, task[1], candidates[task[0]], None))

        found = self._map(attempt, [(name, trial) for trial in trials for name in candidates], label)
        return {name: _joined(found[offset :: len(candidates)]) for offset, name in enumerate(candidates)}

    def _scores(self, run: Run) -> Scores:
        if run.status != "finished":
            return Scores([np.inf], 0.0, np.inf)
        full, running, steps, residual = self.context.full, run.trajectory.running_cost, self.model.grid.steps, 0.0
        known, mu = self.model.provenance.get("steady"), run.trial.legs[-1][2]
        # Under random disturbances nothing comes to rest, so the cost alone judges.
        may_settle = is_unstable(self.model) and not self.context.case.is_random
        if known and may_settle and len(running) > steps and run.trial.actuator == "stated":
            with suppress(NumericalError):
                steady = full.at(mu).running_cost(full.steady_state(mu, known["u"]), np.array(known["u"]))
                residual = float(late_mean(running) - steady) / max(running[: 1 + steps // 8].mean() - steady, 1e-300)
        estimates = [np.array(run.estimates, dtype=np.float32)] * (run.trial.actuator == "stated")
        return Scores([long_run_score(running, steps)], run.strain, float(residual), estimates)


def _joined(outcomes: Sequence[Scores]) -> Scores:
    scores = [score for outcome in outcomes for score in outcome.scores]
    strain, residual = max(outcome.strain for outcome in outcomes), max(outcome.residual for outcome in outcomes)
    return Scores(scores, strain, residual, [run for outcome in outcomes for run in outcome.estimates])
