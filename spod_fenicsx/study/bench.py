"""The full model as a test bench: the runs that a filter learns from, and the trials that judge a rig."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from spod_fenicsx.analysis.refinement import refined_case
from spod_fenicsx.arrays import Array
from spod_fenicsx.case.sampling import at_end_of_range, draw_parameters, draw_within_reach
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.laws.target import best_steady_state
from spod_fenicsx.loop.hardware import Hardware, most_of, timing_of
from spod_fenicsx.loop.long_run import steady_cost
from spod_fenicsx.loop.scenarios import Scenario, Trial, dither_for
from spod_fenicsx.loop.setpoints import steps_through
from spod_fenicsx.loop.stepping import SideBySide, Stepping
from spod_fenicsx.loop.trials import Run, run_trial
from spod_fenicsx.optimal import simulate
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import divergence_level, held_control, is_unstable
from spod_fenicsx.study.enrichment import run_of
from spod_fenicsx.study.following import followed
from spod_fenicsx.study.recorder import Recorder, slow_disturbances
from spod_fenicsx.study.sensing import sensor_candidates
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.trajectory_files import read_part
from spod_fenicsx.synthesis.problem import late_mean, long_run_score
from spod_fenicsx.synthesis.rig.bench import HORIZONS, LATE_HORIZONS, SCENARIOS, Recording, SlowDisturbance, TrialResult

# A release lasts until the fastest mode has grown by e to this power.
_GROWTH = 3.0
# The size of the second plant's cells, as a share of the model's. The verdict's plant is finer still.
_FINER = 0.8
# As shares of the control's usual size: away from the steady state, and at it.
_DITHER, _FAINT_DITHER = 0.3, 0.1
# The first of the design stream's samples that scenarios draw.
_FIRST_DRAW = 2 * 10**7


class StudyBench:
    """Every method is collective, and so is the first use of a property."""

    def __init__(self, context: Context, model: ReducedModel) -> None:
        self.context, self.model, self._map = context, model, context.workers.map
        self.settings, self.timing = context.case.sensors, timing_of(context.full)
        self.setpoints: Mapping[str, tuple[float, float]] = context.case.setpoint
        self.disturbances: Sequence[SlowDisturbance] = slow_disturbances(context.case)
        most = self._most = most_of(context.case.mismatch, self.timing.hold * model.grid.dt)
        self.bias, self.gain, self.delay = most.bias, most.gain - 1, (most.delay + most.lag) / model.grid.dt
        self.rounds = context.case.budget.rounds
        self._recorders: list[Recorder] = []

    @cached_property
    def candidates(self) -> Array:
        return sensor_candidates(self.context.full)

    @cached_property
    def _recorder(self) -> Recorder:
        return Recorder(self.context.full, self.model, self.candidates)

    @property
    def own_plant(self) -> SideBySide:
        return self._recorder.side_by_side

    @cached_property
    def runs(self) -> list[Recording]:
        """The finished runs that the basis was built from."""
        recorder, folder, names = self._recorder, self.context.folder.snapshots, self.model.provenance["files"]

        def recording(name: str) -> list[Recording]:
            stored = read_part(self.context.full, folder / name)
            return [] if stored is None else recorder(run_of(stored))

        found = self._map(recording, names[:: -(-len(names) // 40)], "Reading runs")
        return list(chain(*found))

    @cached_property
    def recordings(self) -> list[Recording]:
        return [*self.runs, *self._releases()]

    def _releases(self) -> list[Recording]:
        """Short runs from an unstable steady state under a weak dither alone: a closed loop hides what grows."""
        model, full, known = self.model, self.context.full, self.model.provenance
        if "eigenvalues" not in known or not is_unstable(model):
            return []
        growth, rest = max(real for real, _ in known["eigenvalues"]), held_control(model)
        steps = int(np.clip(_GROWTH / (growth * model.grid.dt), 4, model.grid.steps))

        def run(index: int) -> list[Recording]:
            trial = Trial(draw_within_reach(self.context.case, "design", 3 * 10**7 + index), steps)
            dither = _FAINT_DITHER * np.array(known["control_rms"]) * dither_for(trial, model.inputs, model.grid.steps)
            with suppress(NumericalError):
                y = full.steady_state(trial.mu, rest)
                path = simulate(full.at(trial.mu), y, lambda k, _: rest + dither[k], steps=steps, accuracy=1e-7)
                return self._recorder(Run(trial, path))
            return []

        return list(chain(*self._map(run, range(4), "Runs from the steady state")))

    @contextmanager
    def plants(self) -> Iterator[None]:
        full, workers, own = self.context.full, self.context.workers, self._recorder
        if not self.context.case.mismatch.mesh:
            self._recorders = [own, own]
            yield
            return
        case = refined_case(full, _FINER)
        with workers.share_failure(lambda: full.with_case(case)) as finer:
            finer.outputs.smooth_tests  # noqa: B018  (or the first task to need them would be left with their factors)
            self._recorders = [own, workers.share_failure(lambda: Recorder(finer, self.model, self.candidates, own))]
            yield
        self._recorders = []

    def explore(self, controller: Controller, number: int) -> list[Recording]:
        """On each plant, one run from the start with a jump of mu, and one from the steady state. That is short once
        there are trials to learn from."""
        steps, scenarios = self.model.grid.steps, []
        for index, kind in ((-1 - 10 * number, 0), (-3 - 10 * number, 3)):
            like = self._scenario(SCENARIOS * number + kind)
            far = Trial(like.trial.mu, 2 * steps, steps, self._draw(index), dither=_DITHER)
            near = Trial(self._draw(index - 1), steps if number else HORIZONS * steps, dither=_FAINT_DITHER)
            scenarios += [Scenario(index, far, like.finer), Scenario(index - 1, near, like.finer, from_rest=True)]
        return self._recorded(controller, scenarios, "Runs for the filter to learn from")

    def followed(self, runs: Sequence[Recording], target: Array) -> tuple[ReducedModel, list[Recording]]:
        return followed(self.context, self.model, runs, target)

    def record_setpoints(self, rig: Controller) -> list[Recording]:
        horizon, steps = self.context.case.time.end, HORIZONS * self.model.grid.steps
        scenarios = [
            Scenario(
                number,
                Trial(self._draw(number), steps),
                schedule=steps_through(self.setpoints, horizon, horizon, rising=rising),
            )
            for number, rising in ((-5, False), (-6, True))
        ]
        return self._recorded(rig, scenarios, "Runs with set-points")

    def trials(self, rigs: Sequence[Controller], numbers: Sequence[int]) -> list[list[TrialResult]]:
        scenarios = [self._scenario(number) for number in numbers]
        floors = self._map(self._floor, scenarios, "")
        tasks = [(scenario, rig, floor) for scenario, floor in zip(scenarios, floors, strict=True) for rig in rigs]
        found = self._map_runs(self._outcome, tasks, "Trials of the rig")
        return [found[offset :: len(rigs)] for offset in range(len(rigs))]

    def _map_runs[R](self, run: Callable[..., Stepping[R]], tasks: Sequence[tuple[Any, ...]], label: str) -> list[R]:
        """run(*task), where each task begins with its scenario. Those on one plant run side by side."""
        found: dict[int, R] = {}
        for recorder in dict.fromkeys(self._recorders):
            own = [index for index, task in enumerate(tasks) if self._recorders[task[0].finer] is recorder]
            results = self.context.workers.map_runs(recorder.side_by_side, lambda index: run(*tasks[index]), own, label)
            found |= zip(own, results, strict=True)
        return [found[index] for index in range(len(tasks))]

    def _scenario(self, number: int) -> Scenario:
        """Of four in a row, two stay at the ends of the reach, and two get a kick and a new mu in the case's own range.

        Each kind runs on the finer plant with biased sensors, and on the model's own with another actuator.
        """
        case, steps, (turn, kind) = self.context.case, self.model.grid.steps, divmod(number, SCENARIOS)
        most = self._most
        gain = most.gain if turn % 2 else 2 - most.gain
        biased, late = Hardware(bias=most.bias), Hardware(delay=most.delay, lag=most.lag)
        hardware = (biased, late, biased, Hardware(gain=gain))[kind]
        # To develop a flow takes as long as a trial, and leaves little of its start. So those starts are used again.
        first = 2 * (kind if case.initial.develop else number)
        mu, later = (draw_parameters(case, "design", _FIRST_DRAW + index) for index in (first, 2 * number + 1))
        trial = Trial(mu, HORIZONS * steps, steps, later if self.model.parameters else mu, kicked=True)
        if kind in (0, 3):
            mu = self._draw(first)
            mu = at_end_of_range(case, mu, upper=(kind + turn) % 2 == 0) if self.model.parameters else mu
            trial = Trial(mu, HORIZONS * steps)
        return Scenario(1 + number, trial, kind % 2 == 0, hardware)

    def _draw(self, number: int) -> Array:
        return draw_within_reach(self.context.case, "design", _FIRST_DRAW + number)

    def _recorded(self, controller: Controller, scenarios: Sequence[Scenario], label: str) -> list[Recording]:
        def recording(scenario: Scenario) -> Stepping[list[Recording]]:
            run = yield from self._run(controller, scenario)
            return self._recorders[scenario.finer](run) if run else []

        return list(chain(*self._map_runs(recording, [(each,) for each in scenarios], label)))

    def _run(self, controller: Controller, scenario: Scenario) -> Stepping[Run | None]:
        """None unless it finishes."""
        recorder, mu = self._recorders[scenario.finer], scenario.trial.mu
        plant = recorder.plant
        try:
            y = plant.steady_state(mu, held_control(self.model)) if scenario.from_rest else plant.initial_state(mu)
        except NumericalError:
            return None
        run = yield from run_trial(
            plant,
            self.model,
            scenario.trial,
            controller,
            schedule=scenario.schedule,
            hardware=scenario.hardware,
            start=(y, divergence_level(self.model, recorder.measure(y, mu), mu)),
            seed=scenario.number,
        )
        return run if run.status == "finished" else None

    def _floor(self, scenario: Scenario) -> Array:
        """(steps,): the running cost at rest, under the better of the design's control and the best for each mu."""
        model, plant, floor = self.model, self._recorders[scenario.finer].plant, np.zeros(scenario.trial.steps)
        plant.forget()
        for first, last, mu in scenario.trial.legs:
            controls = [held_control(model)]
            if model.parameters and "steady" in model.provenance:
                with suppress(NumericalError):
                    z = np.array(model.provenance["steady"]["z"])[: model.modes]
                    controls.append(best_steady_state(model.at(mu), z, controls[0]).u)
            floor[first:last] = np.nan_to_num(steady_cost(plant, mu, controls), posinf=0.0)
        return floor

    def _outcome(self, scenario: Scenario, controller: Controller, floor: Array) -> Stepping[TrialResult]:
        steps = self.model.grid.steps
        lowest = long_run_score(floor, steps, LATE_HORIZONS)
        if (run := (yield from self._run(controller, scenario))) is None:
            return TrialResult(floor=lowest)
        costs = run.trajectory.running_cost
        residual = float(late_mean(costs - floor)) / max(np.abs(costs - floor)[: 1 + steps // 8].mean(), 1e-300)
        estimates, recordings = np.array(run.estimates, dtype=np.float32), self._recorders[scenario.finer](run)
        return TrialResult(
            long_run_score(costs, steps, LATE_HORIZONS), lowest, residual, run.strain, estimates, recordings
        )
