"""Build each controller of the family from the reduced model."""

from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.sampling import Stream, draw_within_reach, is_widened, sample_generator
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.laws.open_loop import OpenLoop
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.feedback.surrogate.fitting import fit_train
from spod_fenicsx.feedback.tuning import Scenario, tune_regulator
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.study.baselines import best_constant
from spod_fenicsx.study.closed_loop import divergence_level
from spod_fenicsx.study.samples import Sample, compute_samples, optimal_steering
from spod_fenicsx.study.snapshots import mean_sample
from spod_fenicsx.study.workspace.context import Context


class Designer:
    """Every method is collective. `built` holds the controllers so far, since some build on others."""

    def __init__(self, context: Context, model: ReducedModel, training: list[Sample]) -> None:
        self.context, self.model, self.training = context, model, training
        self.settings = context.case.feedback
        self.built: dict[str, Controller] = {}

    def build(self, name: str) -> Controller:
        if name in self.built:
            return self.built[name]
        if name in ("constant", "replay"):
            return self._open_loop(name)
        if name in ("tracking", "mpc"):
            return Planner.receding(self.model) if name == "mpc" else Planner(self.model)
        return self._train() if name == "tt" else self._regulator(name)

    def _open_loop(self, name: str) -> Controller:
        controls, full = self._mean_optimum.controls, self.context.full
        if name == "constant":
            scale = float(np.sqrt(np.mean(controls**2))) or 1.0

            def search(_: None) -> Array | str:
                try:
                    return best_constant(full.at(), full.initial_state(), controls.mean(axis=0), 0.3 * scale)
                except NumericalError as error:
                    return str(error)

            (found,) = self.context.workers.map(search, [None], "Best constant control")
            if isinstance(found, str):
                raise NumericalError(found)
            controls = found[None]
        return OpenLoop(self.model.measurement, self.model.bounds, controls, self.model.grid.dt)

    @cached_property
    def _mean_optimum(self) -> Trajectory:
        context, mean = self.context, mean_sample(self.context)
        if failures := compute_samples(
            context, [mean], optimal_steering(context), "Optimum at the mean", self.training
        ):
            raise NumericalError(failures[mean.name])
        return context.workers.on_root(mean.trajectory)

    def _regulator(self, name: str) -> Regulator:
        references: list[Array | None] = [None]
        if name.endswith("-reference"):
            lqr = self.built.get("lqr-reference")
            references = [lqr.reference] if isinstance(lqr, Regulator) else list(self._references())
        return tune_regulator(
            self.model,
            self._validation,
            state_dependent=name.startswith("sdre"),
            references=references,
            design=self.settings.design,
            discount=self.settings.discount,
            mapper=self.context.workers.map,
        )

    def _references(self) -> list[Array]:
        """Constant controls whose steady states are worth holding: none, the best, and the optimum's plateau."""
        controls = self._mean_optimum.controls
        found = [np.zeros(self.model.inputs), np.median(controls, axis=0)]
        if isinstance(constant := self.built.get("constant"), OpenLoop):
            found.append(constant.controls[0])
        return [self.model.bounds.clip(reference) for reference in found]

    def _train(self) -> Controller:
        settings = self.settings.tt
        name = "mpc" if settings.teacher == "auto" else settings.teacher
        scenarios = [*self._covered(), *self._scenarios("design", settings.samples)]
        context = self.context
        train = fit_train(
            self.build(name), self.model, scenarios, settings, context.case.sampling.seed, context.workers.map
        )
        train.info["teacher"] = name
        return train

    def _covered(self) -> list[Scenario]:
        """The states of `feedback.tt.cover`, and fractions of them."""
        full, model = self.context.full, self.model
        fields = (full.admissible(full.interpolate(profile)) for profile in self.settings.tt.cover)
        states = [share * (model.projector @ field) for field in fields for share in (0.25, 0.5, 0.75, 1.0)]
        return [self._scenario(z, None) for z in states]

    def _scenario(self, z: Array, mu: Array | None) -> Scenario:
        initial_cost = self.model.at(mu).running_cost(z, np.zeros(self.model.inputs))
        return Scenario(z, mu, divergence_level(self.model, initial_cost))

    @cached_property
    def _validation(self) -> list[Scenario]:
        return self._scenarios("validation", self.settings.validation_count)

    def _scenarios(self, stream: Stream, count: int) -> list[Scenario]:
        case, full, model = self.context.case, self.context.full, self.model
        # Developing a flow costs a full run, so design states are later moments of the training samples' starts.
        recycle = stream == "design" and case.initial.develop > 0

        def scenario(index: int) -> Scenario:
            generator = sample_generator(case, stream, 10**7 + index)
            if recycle:
                sample = self.training[index % len(self.training)]
                mu, z = sample.mu, model.measure(sample.trajectory().states[0], sample.mu)
                z = simulate(model.at(mu), z, steps=int(generator.integers(1 + model.grid.steps // 8))).states[-1]
            else:
                mu = draw_within_reach(case, stream, index)
                z = model.measure(full.initial_state(mu), mu)
            if stream == "design" and not recycle and is_widened(case, index):
                z = z + generator.uniform(-1.5, 0.5) * model.measure(model.initial_state)
            if stream == "design":
                # Starts beside the sampled ones stand for disturbances; without them the data would be flat.
                z = z + _jitter(z, model.amplitudes) * generator.standard_normal(model.modes)
            return self._scenario(z, mu)

        return self.context.workers.map(scenario, range(count), f"Initial states for {stream}")


def _jitter(z: Array, typical: Array) -> Array:
    return typical * min(2.0, 0.15 * np.linalg.norm(z) / np.linalg.norm(typical))
