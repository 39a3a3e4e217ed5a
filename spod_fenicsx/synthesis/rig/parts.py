"""The parts of a rig: its law, the model and the covariances of its filter, and the places of its sensors."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Self

import numpy as np
from scipy.linalg import block_diag

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.estimation.filter import Filter
from spod_fenicsx.feedback.estimation.predictive import Predictive
from spod_fenicsx.feedback.estimation.rig import Regulation, Rig
from spod_fenicsx.feedback.estimation.sensors import Sensors, entry_scales, for_each_sensor, output_scales
from spod_fenicsx.feedback.laws.receding import Receding, steady_guesses
from spod_fenicsx.feedback.laws.target import convex_weights, discounted_riccati
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw, affine_law
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.synthesis.problem import DesignProblem, closed_loop
from spod_fenicsx.synthesis.rig.bench import Recording
from spod_fenicsx.synthesis.rig.identification import LOOSE, FilterModel, ModelErrors, receptive_directions
from spod_fenicsx.synthesis.rig.placement import Regime, place
from spod_fenicsx.synthesis.rig.setpoints import design_setpoints

# The filter's work grows with the cube of its modes.
_MOST_MODES = 60
_STARTS = 24
# A real plant is finer than both meshes. This is the mean and the deviation of the filter's first guess at how much.
_FINENESS = 1.0, 0.7
# Within a horizon, a parameter may wander by this share of its variance.
_WANDER = 1e-3
# A predictive law plans half a horizon ahead, or as much of a whole one as so many steps cover. It renews its plan
# this often within the plan's length.
_PLANNED_STEPS, _RENEWALS = 75, 24


@dataclass(frozen=True)
class Choice:
    """The filter takes its model's errors as these multiples of those on the runs that it was fitted to: `inflation`
    for a step, and `caution` for the readings, whose errors persist. More caution makes it slower.
    The `law` on its estimate is the design's "train", or a "predictive" one."""

    inflation: float = 10.0
    caution: float = 30.0
    law: Literal["train", "predictive"] = "train"


class RigDesign:
    """Rigs about one `law` of the state, which is the LQR about the target if none is given.

    The filter's model is fitted to `recordings` when it is first used.
    """

    def __init__(self, problem: DesignProblem, receding: Receding, law: TensorTrain | None = None) -> None:
        self.problem, self.bench, self.recordings = problem, problem.bench, problem.bench.recordings
        model = self.model = problem.model
        self.ridge = LOOSE
        self._scenarios = problem.scenarios(range(_STARTS), lasting=False)
        self._starts = np.array([[*model.measurement.augmented(start.mu)[1:], *start.z] for start in self._scenarios])
        self.target = receding.linear_targets(self._starts[:, : model.parameters])
        self.receding, self.law = receding, self._limited(receding, law)
        self._plain = receding.with_effort(1.0)

    @classmethod
    def first(cls, problem: DesignProblem) -> Self:
        """About the study's tensor train if that has no clock."""
        model, train = problem.model, problem.built.get("tt")
        law = train if isinstance(train, TensorTrain) and not train.uses_time else None
        effort = law.info.get("effort", 1.0) if law else 1.0
        receding = Receding.about(model, steady_guesses(model, problem.references), effort, problem.settings.discount)
        return cls(problem, receding, law)

    def with_law(self, receding: Receding, law: TensorTrain | None) -> Self:
        """The same filter and sensors, for another law."""
        other = copy(self)
        other.receding, other.law = receding, self._limited(receding, law)
        return other

    def with_runs(self, runs: list[Recording], ridge: float | None = None) -> Self:
        """The same law, with a filter that has learnt from these runs too, and its sensors placed anew."""
        other = copy(self)
        for name in ("plant", "errors", "spread", "jumps", "places"):
            vars(other).pop(name, None)
        other.recordings, other.ridge = [*self.recordings, *runs], ridge or self.ridge
        return other

    def _limited(self, receding: Receding, law: TensorTrain | None) -> TensorTrain:
        """A wrong estimate must not ask for more than the law ever needs."""
        model = self.model
        law = law or TensorTrain(model.measurement, model.bounds, affine_law(receding.linear_law(self.target)), 0.0)
        runs = self.problem.map(partial(closed_loop, model, law), self._scenarios, "")
        used = [run.controls for run in runs if run is not None]
        most = 1.2 * np.abs(np.vstack(used)).max(axis=0) if used else np.full(model.inputs, np.inf)
        law = TensorTrain(
            law.measurement, Bounds(law.bounds.clip(-most), law.bounds.clip(most)), law.train, law.horizon
        )
        law.nodes = model.coordinates
        return law

    @cached_property
    def plant(self) -> FilterModel:
        candidates, settings = self.bench.candidates, self.bench.settings
        count = min(settings.to_place or len(candidates), len(candidates)) + len(settings.outputs)
        plain = FilterModel.compressed(
            self.model, candidates, settings.outputs, self.target, self.recordings, _MOST_MODES, count
        )
        return plain.corrected(self.ridge).converged()

    @cached_property
    def errors(self) -> ModelErrors:
        return self.plant.errors()

    @cached_property
    def scales(self) -> Array:
        """What the noise of each reading is a share of."""
        entries, names = self.bench.candidates, self.bench.settings.outputs
        outputs = np.vstack([run.readings[:, len(entries) :] for run in self.bench.recordings]).astype(float)
        return np.concatenate([entry_scales(self.model, entries), output_scales(self.model, names, outputs)])

    @property
    def starts(self) -> Array:
        return self.plant.measure(self._starts, _FINENESS[0] * self._sees_two_meshes)

    @property
    def _sees_two_meshes(self) -> bool:
        return any(run.finer for run in self.recordings)

    @property
    def visited(self) -> Array:
        return np.vstack([run.x for run in self.plant.recordings])

    @property
    def train(self) -> TrainLaw:
        return self.law.train.substituted(self.plant.embedding)

    @cached_property
    def jumps(self) -> Array:
        """The covariance of x when mu jumps across its range. The state stays, so z makes up for the lifting."""
        split = self.model.parameters
        directions = self.plant.measure(np.hstack([np.eye(split), -self.model.measurement.offset[:, 1:].T]))
        return directions.T * np.mean(self.starts[:, :split] ** 2, axis=0) @ directions

    @cached_property
    def spread(self) -> Array:
        """The covariance of the state over the runs, filled up so that no direction is ruled out."""
        split = self.plant.parameters
        covariance = np.atleast_2d(np.cov(self.visited[:, split:].T))
        return np.pad(covariance + 0.1 * np.diag(covariance.diagonal()), (split, 0))

    @property
    def _any_direction(self) -> Array:
        """The same variance shared evenly, since a kick takes no notice of where the runs went."""
        modes = len(self.plant.rest)
        return np.pad(np.eye(modes) * self.spread.trace() / modes, (self.plant.parameters, 0))

    @property
    def wander(self) -> Array:
        """What every step adds to the covariance, so that the filter never stops listening."""
        return (_WANDER * self.jumps + 1e-5 * self.spread) / self.model.grid.steps

    @cached_property
    def places(self) -> list[int]:
        """Indices of the bench's readings, with the outputs last."""
        count, outputs = self.bench.settings.to_place, list(range(len(self.bench.candidates), len(self.scales)))
        if not count:
            return list(range(len(self.scales)))
        dynamics, errors, prior = self.plant.dynamics, self.errors, self.spread + self.jumps
        modes, size, u = len(dynamics.hessians), len(prior), self.target[self.model.modes :, 0]
        growing = np.pad(receptive_directions(self.model) @ self.plant.axes, ((0, 0), (size - modes, 0)))
        # Beside the control, the filter needs what grows, and to predict it the whole state.
        needs = (1.0, self._sensitivity()), (1.0, growing.T @ growing), (0.2, np.pad(np.eye(modes), (size - modes, 0)))
        weight = np.sum([share * need / (np.vdot(need, prior) or 1.0) for share, need in needs], axis=0)
        noise, unresolved = self._candidates_noise() ** 2, np.mean(errors.misses**2, axis=0)

        def regime(x: Array, level: float) -> Regime:
            transition = dynamics.transition(*dynamics.step(x, np.zeros(modes), u)[1:], size)
            rows = self.plant.slopes(np.concatenate([[1.0], x, u]))[:, 1 : 1 + size]
            process = self.wander + Choice.inflation * level * errors.process
            return Regime(transition, process, weight, rows, noise + Choice.caution * level * unresolved)

        # A calm wake shows its waves far downstream, and a developed one near the body.
        points = (self.plant.at_rest, errors.typical_level), (self.starts.mean(axis=0), 1.0)
        return place([regime(x, level) for x, level in points], count, outputs)

    def _candidates_noise(self) -> Array:
        """Deviations. A sensor that is not yet placed has the mean of those that are given for such."""
        settings, plain = self.bench.settings, len(self.bench.candidates)
        if settings.deviation is None:
            return settings.noise * self.scales
        given = for_each_sensor(settings.deviation, settings.to_place + len(settings.outputs), "deviation")
        return np.concatenate([np.full(plain, given[: settings.to_place].mean()), given[settings.to_place :]])

    def _sensitivity(self) -> Array:
        """The mean of K' K over the runs, for K = du/dx."""
        visited = self.visited
        points = np.insert(visited[:: max(1, len(visited) // 40)], [0, 0], [1.0, 0.0], axis=1)
        slopes = self.train.slopes(points)[:, :, 2:]
        return np.einsum("pij,pik->jk", slopes, slopes) / len(points)

    def cost_weights(self, law: Receding | None = None) -> Array:
        """W, for the law's running cost d' W d in the distance d of the filter's (z, u) from the target."""
        goal = (law or self.receding).goal(None)
        return self._embedding.T @ convex_weights(goal.system, goal.target) @ self._embedding

    @property
    def _embedding(self) -> Array:
        """The reduced model's (z, u) from the filter's."""
        return block_diag(self.plant.axes, np.eye(self.model.inputs))

    def _predictive_law(self) -> Predictive:
        """The receding horizon's problem, on the filter's model."""
        model, plant, goal = self.model, self.plant, self.receding.goal(None)
        jacobian = plant.dynamics.step(plant.at_rest, np.zeros(len(plant.rest)), plant.held[:, 0])[2]
        jacobian = jacobian[:, 1 + plant.parameters :] / model.grid.dt
        value = discounted_riccati(jacobian, self.cost_weights(), model.grid, self.receding.discount)[1]
        # A plan meets the curvature of the dynamics in its runs, so the running cost must not hold that as well.
        weights = convex_weights(goal.system, replace(goal.target, multiplier=0 * goal.target.multiplier))
        slopes = self.receding.linear_slopes(self._starts[:, : model.parameters])
        slopes = block_diag(self._embedding, plant.axes / model.grid.dt).T @ np.pad(slopes, ((0, 0), (0, plant.hidden)))
        horizon = max(self.receding.horizon, min(model.grid.steps, _PLANNED_STEPS))
        weights = self._embedding.T @ weights @ self._embedding
        return Predictive(plant.target, weights, value, horizon, max(1, horizon // _RENEWALS), slopes)

    def first_estimates(self, estimator: Filter) -> Array:
        """Rows [1, x]: what the filter makes of the first readings of each run, before it has a past to go by."""
        rest, rows = self.model.bounds.clip(np.zeros(self.model.inputs)), []
        for run in self.recordings:
            estimate = estimator.start(rest)
            estimator.correct(estimate, run.readings[0, self.places])
            rows.append([1.0, *estimate.x])
        return np.array(rows)

    def _mismatch(self, deviations: Array) -> Array:
        """The covariance of x that the hidden parameters add. A drift counts as the bias that a horizon brings."""
        settings, grid = self.bench.settings, self.model.grid
        bias, drift = (for_each_sensor(getattr(settings, key), len(deviations), key) for key in ("bias", "drift"))
        biases = (self.bench.bias * deviations) ** 2 + bias**2 + (drift * grid.dt * grid.steps) ** 2 / _WANDER
        variances = np.append(_FINENESS[1] ** 2 * self._sees_two_meshes, biases)
        return np.diag(np.pad(variances, (self.model.parameters, len(self.plant.rest))))

    def rig(self, choice: Choice) -> Rig:
        model, bench, errors, dynamics, places = self.model, self.bench, self.errors, self.plant.dynamics, self.places
        entries = bench.candidates[[place for place in places if place < len(bench.candidates)]]
        sensors = Sensors(entries, self.scales[places], bench.settings.outputs)
        readings = np.vstack([run.readings[:, places] for run in self.recordings]).astype(float)
        room = 30 * np.maximum(np.ptp(readings, axis=0), sensors.scales)
        sensing, feedthrough = self.plant.sensing(places)
        deviations = sensors.deviations(bench.settings)
        mismatch = self._mismatch(deviations)
        estimator = Filter(
            dynamics,
            sensing,
            # Without a lag, the pressure's spike at a jump of the control is over by the next reading.
            feedthrough * bool(bench.timing.lag),
            noise=deviations**2,
            unresolved=choice.caution * errors.unresolved(places),
            plausible=np.array([readings.min(axis=0) - room, readings.max(axis=0) + room]),
            activity=errors.activity,
            floor=errors.floor,
            process=choice.inflation * errors.process,
            wander=self.wander + _WANDER * mismatch / model.grid.steps,
            shock=self.jumps + 0.1 * (self.spread + self._any_direction),
            mean=self.starts.mean(axis=0),
            covariance=np.cov(self.starts.T) + mismatch + 0.1 * self.jumps + 0.01 * self.spread,
            doubt=0.01,
        )
        measurement = sensors.measurement(len(model.basis), 0, model.measurement.space)
        inner, limits = (
            (self.train, self.law.bounds) if choice.law == "train" else (self._predictive_law(), model.bounds)
        )
        rig = Rig(measurement, model.bounds, sensors, estimator, inner, limits, bench.timing)
        rig.hidden, rig.setpoints = self.plant.hidden, design_setpoints(self, estimator) if bench.setpoints else None
        rig.regulation = Regulation(self.plant.target, self.cost_weights(self._plain))
        rig.info = sensors.describe(model) | {"period": bench.timing.hold * model.grid.dt, "noise": deviations.tolist()}
        rig.info |= {"modes": len(self.plant.rest), "effort": self.receding.effort, "ridge": self.ridge, **vars(choice)}
        rig.info |= {"listening": rig.listening, "lead": rig.lead, "iterations": dynamics.iterations}
        return rig
