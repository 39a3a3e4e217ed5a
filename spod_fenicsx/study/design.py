"""The design problem of a study, in which the full model is the judge."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.sampling import (
    Stream,
    at_end_of_range,
    draw_within_reach,
    is_widened,
    sample_generator,
)
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.estimation.trust import Envelope
from spod_fenicsx.feedback.laws.receding import Receding, steady_guesses
from spod_fenicsx.loop.scenarios import Trial, kick
from spod_fenicsx.loop.stepping import Stepping, alone
from spod_fenicsx.loop.trials import run_trial
from spod_fenicsx.optimal import Bounds, simulate
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import decays_along_a_line, is_unstable
from spod_fenicsx.study.baselines import best_constant
from spod_fenicsx.study.bench import StudyBench
from spod_fenicsx.study.judging.rivals import Tuner
from spod_fenicsx.study.outcomes import outcome_of
from spod_fenicsx.study.samples import Sample, compute_samples, optimal_solver
from spod_fenicsx.study.snapshots import mean_sample
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.synthesis.problem import DesignProblem, ReducedStart, long_run_score, scenario_from
from spod_fenicsx.synthesis.rig.bench import Recording
from spod_fenicsx.synthesis.rig.identification import calibrated
from spod_fenicsx.synthesis.rivals import Rival, Rivals


class StudyProblem(DesignProblem):
    """Every method is collective."""

    def __init__(self, context: Context, model: ReducedModel, training: list[Sample]) -> None:
        case = context.case
        super().__init__(model, case.feedback, case.sampling.seed, context.workers.map, case.budget.tt_samples or 0)
        self.context, self.training = context, training
        self._bench = StudyBench(context, model)

    @property
    def bench(self) -> StudyBench:
        return self._bench

    @cached_property
    def validation(self) -> list[ReducedStart]:
        indices = range(self.settings.validation_count)
        return self.map(lambda index: self._start("validation", index), indices, "Initial states for validation")

    def say(self, message: str) -> None:
        self.context.workers.say("%s", message)

    @cached_property
    def references(self) -> list[Array]:
        """None, and the plateau and the mean of the optimal controls."""
        controls = self.model.typical_controls
        found = [np.zeros(self.model.inputs), np.median(controls, axis=0), controls.mean(axis=0)]
        return [self.model.bounds.clip(reference) for reference in found]

    def scenarios(self, indices: range, *, lasting: bool) -> list[ReducedStart]:
        """Every third of a lasting set is a state of the full model's runs, with mu moved towards another."""
        runs = self.bench.runs if lasting or self.context.case.initial.develop else []
        covered = self._covered() if indices.start == 0 else []
        if lasting and decays_along_a_line(self.model):
            covered += self.map(self._kicked_rest, indices, "")

        def scenario(index: int) -> ReducedStart:
            generator = sample_generator(self.context.case, "design", 10**7 + index)
            if lasting and index % 3 == 2:
                start = self._later_state(runs, index, generator, 1.0)
            elif runs and self.context.case.initial.develop:  # developing a flow costs a full run
                start = self._later_state(runs, index, generator, 0.0)
            else:
                start = self._start("design", index)
                if is_widened(self.context.case, index):
                    shift = generator.uniform(-1.5, 0.5) * self.model.measure(self.model.initial_state)
                    start = ReducedStart(start.z + shift, start.mu)
            # Starts beside the sampled ones stand for disturbances; without them the data would be flat.
            typical = self.model.amplitudes
            jitter = typical * min(2.0, 0.15 * float(np.linalg.norm(start.z) / np.linalg.norm(typical)))
            return scenario_from(self.model, start.z + jitter * generator.standard_normal(len(jitter)), start.mu)

        return covered + self.map(scenario, indices, "Initial states for design")

    def _start(self, stream: Stream, index: int) -> ReducedStart:
        mu = draw_within_reach(self.context.case, stream, index)
        full = self.context.full
        return scenario_from(self.model, self.model.measure(full.layout.whole(full.initial_state(mu)), mu), mu)

    def _kicked_rest(self, index: int) -> ReducedStart:
        """Where a run has come to rest, only kicks show a law the directions that the initial states lack."""
        generator = sample_generator(self.context.case, "design", 4 * 10**7 + index)
        push = generator.uniform(0.3, 2) * kick(self.context.full, self.model, generator)
        mu = draw_within_reach(self.context.case, "design", index)
        return scenario_from(self.model, self.model.projector @ push, mu)

    def _later_state(
        self, runs: Sequence[Recording], index: int, generator: np.random.Generator, share: float
    ) -> ReducedStart:
        """A state from the first `share` of a run. With none of it: a start, carried on for a while without control."""
        model, split = self.model, self.model.parameters
        run = runs[int(generator.integers(len(runs)))]
        x = run.x[int(share * (len(run.x) - 1) * generator.random())]
        mu, z = x[:split], x[split:]
        if not share:
            steps = int(generator.integers(1 + model.grid.steps // 8))
            with suppress(NumericalError):
                z = simulate(model.at(mu), z, steps=steps).states[-1]
        if split:
            later = mu + generator.random() ** 2 * (draw_within_reach(self.context.case, "design", index) - mu)
            mu, z = later, z - model.measurement.offset[:, 1:] @ (later - mu)
        return ReducedStart(z, mu)

    def _covered(self) -> list[ReducedStart]:
        """The states of `feedback.tt.cover`, and fractions of them."""
        full, model = self.context.full, self.model
        parts = (full.layout.part(full.whole.interpolate(profile)) for profile in self.settings.tt.cover)
        fields = (full.layout.whole(full.admissible(part)) for part in parts)
        states = [share * (model.projector @ field) for field in fields for share in (0.25, 0.5, 0.75, 1.0)]
        return [scenario_from(model, z, None) for z in states]

    def costs(self, candidates: Mapping[str, Controller], label: str) -> dict[str, list[float]]:
        context, count = self.context, self.settings.validation_count

        def cost(task: tuple[str, int]) -> float:
            controller = candidates[task[0]]
            trial = Trial(draw_within_reach(context.case, "validation", task[1]), self.model.grid.steps)
            if "key" in controller.info:
                return outcome_of(context, self.model, trial, controller, None).cost
            return alone(run_trial(context.full, self.model, trial, controller, None)).trajectory.cost

        costs = self.map(cost, [(name, index) for index in range(count) for name in candidates], label)
        return {name: costs[offset :: len(candidates)] for offset, name in enumerate(candidates)}

    def long_runs(self, candidates: Mapping[str, Controller], label: str) -> dict[str, list[float]]:
        def score(task: tuple[str, Trial]) -> Stepping[float]:
            run = yield from run_trial(self.context.full, self.model, task[1], candidates[task[0]], None)
            finished = run.status == "finished"
            return long_run_score(run.trajectory.running_cost, self.model.grid.steps) if finished else np.inf

        tasks = [(name, trial) for trial in self._long_trials() for name in candidates]
        scores = self.context.workers.map_runs(self.bench.own_plant, score, tasks, label)
        return {name: scores[offset :: len(candidates)] for offset, name in enumerate(candidates)}

    def _long_trials(self) -> list[Trial]:
        """Two of three horizons. Each starts at an end of the range, and gets a kick and a new mu after one."""
        case, steps = self.context.case, self.model.grid.steps
        mus = [draw_within_reach(case, "validation", index) for index in range(3)]
        later = [mu if self.model.parameters else None for mu in mus[1:]]
        if self.model.parameters:
            mus = [at_end_of_range(case, mu, upper=index % 2 == 0) for index, mu in enumerate(mus)]
        return [Trial(mu, 3 * steps, steps, then, kicked=True) for mu, then in zip(mus, later, strict=False)]

    @cached_property
    def calibrated(self) -> Self:
        """A Galerkin model of a developed wake has modes that grow at the steady state where the flow has none.

        A plan would spend itself on those, so the rates are corrected by the full model's runs.
        """
        model, twin = self.model, copy(self)
        if "steady" not in model.provenance or model.rests_at_origin or not is_unstable(model):
            return self
        mus = np.array([start.mu for start in self.validation])[:, : model.parameters]
        with suppress(NumericalError):
            target = Receding.about(model, steady_guesses(model, []), 1.0, self.settings.discount).linear_targets(mus)
            twin.calibrated = twin
            twin.model = calibrated(model, target, self.bench.recordings)
            return twin
        return self

    def best_rival(self, rig: Rig) -> Rival | None:
        """A rig must not be lost because its rivals cannot be set up. Its verdict then says why."""
        with suppress(NumericalError):
            cheapest, *_ = Tuner(self.context, self.model, rig.sensors.entries).rivals(Rivals(rig, self)).values()
            return cheapest
        return None

    def open_loop(self, name: str) -> Array:
        controls, full = self._mean_controls, self.context.full
        if name == "replay":
            return controls
        scale = float(np.sqrt(np.mean(controls**2))) or 1.0

        def search(_: None) -> Array | str:
            try:
                return best_constant(full.at(), full.initial_state(), controls.mean(axis=0), 0.3 * scale)
            except NumericalError as error:
                return str(error)

        (found,) = self.map(search, [None], "Best constant control")
        if isinstance(found, str):
            raise NumericalError(found)
        return found[None]

    @cached_property
    def _mean_controls(self) -> Array:
        context, mean = self.context, mean_sample(self.context)
        solver = optimal_solver(context, context.case.sampling.accuracy)
        if failures := compute_samples(context, [mean], solver, "Optimum at the mean", self.training):
            raise NumericalError(failures[mean.name])
        return context.workers.on_root(mean.controls)

    def envelope(self, modes: int) -> Envelope:
        """About the full model's runs and the design starts, kicked, for a law on the first `modes` modes."""
        model, split, x = self.model, self.model.parameters, self._seen
        lifted = np.linalg.norm(model.lifting[:, 1 : 1 + split], axis=0)
        influence = lifted / lifted.max() if lifted.all() and split else np.ones(split)
        patience = max(2, model.grid.steps // 20)
        return Envelope.around(x[:, :split], x[:, split : split + modes], influence, self._fallback, patience)

    @cached_property
    def _seen(self) -> Array:
        model, full = self.model, self.context.full
        starts = self.scenarios(range(60), lasting=False)
        points = [[*model.measurement.augmented(start.mu)[1:], *start.z] for start in starts]
        x = np.vstack([*(run.x for run in self.bench.runs), points])
        kicks = [model.projector @ kick(full, model, np.random.default_rng(seed)) for seed in range(4)]
        shifts = np.pad(kicks, ((0, 0), (model.parameters, 0)))
        return np.vstack([x, *(x[::10] + sign * shift for shift in shifts for sign in (-1, 1))])

    @cached_property
    def _fallback(self) -> Bounds:
        """No control, if the plant is stable or then levels off within sight of the training runs.

        Otherwise the range of the controls that have held it, doubled.
        """
        model, rest = self.model, self.model.bounds.clip(np.zeros(self.model.inputs))
        if not is_unstable(model):
            return Bounds(rest, rest)
        trial = Trial(self._long_trials()[0].mu, 2 * model.grid.steps)
        (drift,) = self.map(lambda _: outcome_of(self.context, model, trial, None), [None], "A run without control")
        if drift.status == "finished" and np.abs(drift.running_cost).max() <= 3 * model.provenance["peak_running_cost"]:
            return Bounds(rest, rest)
        largest = 2 * np.abs(np.vstack([run.u for run in self.bench.runs])).max(axis=0)
        return Bounds(model.bounds.clip(-largest), model.bounds.clip(largest))
