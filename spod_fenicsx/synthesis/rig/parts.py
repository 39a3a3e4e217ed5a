"""A rig from its parts: the model and the covariances of its filter, its sensors and its law."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.estimation.filter import Filter
from spod_fenicsx.feedback.estimation.rig import Regulation, Rig
from spod_fenicsx.feedback.estimation.sensors import Sensors, entry_scales, for_each_sensor, output_scales
from spod_fenicsx.feedback.laws.receding import Receding, steady_guesses
from spod_fenicsx.feedback.laws.target import convex_weights
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw, affine_law
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.synthesis.problem import DesignProblem
from spod_fenicsx.synthesis.rig.balancing import gradient_covariance
from spod_fenicsx.synthesis.rig.bench import Recording, Remainder
from spod_fenicsx.synthesis.rig.identification import CLOSE, FilterModel, ModelErrors
from spod_fenicsx.synthesis.rig.laws import predictive_law, train_law
from spod_fenicsx.synthesis.rig.sensing import enough_sensors, places_for
from spod_fenicsx.synthesis.rig.setpoints import design_setpoints
from spod_fenicsx.synthesis.train.loops import closed_loops

# The filter's work grows with the cube of its modes. A small model is balanced, and a large one keeps the energy.
SMALL, LARGE = 32, 60
_STARTS = 24
# A real plant is finer than both meshes. This is the mean and the deviation of the filter's first guess at how much.
_FINENESS = 1.0, 0.7
# Within a horizon, a parameter may wander by this share of its variance.
_WANDER = 1e-3
# Its model is fitted to stretches of this share of a horizon.
_STRETCH = 0.25


class RigDesign:
    """Rigs that begin with one `law` of the state, which is the LQR about the target if none is given.

    The filter's model is fitted to `recordings` when it is first used. A law that has been `learnt` for the filter
    comes with the model in whose coordinates it is.
    """

    # The filter takes its model's errors as these multiples of those on the runs that it was fitted to: in a step, and
    # in the readings, whose errors persist.
    inflation, caution = 3.0, 30.0

    def __init__(self, problem: DesignProblem, receding: Receding, law: TensorTrain | None = None) -> None:
        self.problem, self.bench, self.recordings = problem, problem.bench, problem.bench.recordings
        model = self.model = problem.model
        self.modes, self.plans = SMALL, self.bench.settings.law == "predictive"
        self._followed, self.follows = model, False
        self._scenarios = problem.scenarios(range(_STARTS), lasting=False)
        self.reduced_starts = np.array(
            [[*model.measurement.augmented(start.mu)[1:], *start.z] for start in self._scenarios]
        )
        self.target = receding.linear_targets(self.reduced_starts[:, : model.parameters])
        self.receding, self.law, self.has_train = receding, self._limited(receding, law), law is not None
        self.learnt: tuple[TrainLaw, FilterModel] | None = None

    @classmethod
    def first(cls, problem: DesignProblem) -> Self:
        """About the study's tensor train if that has no clock."""
        model, train = problem.model, problem.built.get("tt")
        law = train if isinstance(train, TensorTrain) and not train.uses_time else None
        effort = law.info.get("effort", 1.0) if law else 1.0
        receding = Receding.about(model, steady_guesses(model, problem.references), effort, problem.settings.discount)
        return cls(problem, receding, law)

    def with_law(self, law: TrainLaw) -> Self:
        """The same filter and sensors, for this law of the estimate."""
        other = copy(self)
        other.learnt, other.plans = (law, self.plant), False
        return other

    def planning(self) -> Self:
        """With a predictive law. It has the small filter, since a plan takes hundreds of that model's steps."""
        other = copy(self)
        other.learnt, other.plans = None, True
        return other.with_runs([], SMALL)

    def with_runs(self, runs: list[Recording], modes: int | None = None) -> Self:
        """The same law, with a filter that has learnt from these runs too. Until the law has learnt to do with its
        sensors, they are placed anew. If it `follows` them, its modes may lie outside the study's basis."""
        other = copy(self)
        for name in ("plant", "errors", "spread", "jumps", *["places"] * (self.learnt is None)):
            vars(other).pop(name, None)
        other.recordings, other.modes = [*self.recordings, *runs], modes or self.modes
        if self.follows:
            other._followed, other.recordings = self.bench.followed(other.recordings, self.target[: self.model.modes])
        elif modes:  # the first round has shown that no remainder will be needed
            other.recordings = [replace(run, remainder=Remainder()) for run in other.recordings]
        return other

    def _limited(self, receding: Receding, law: TensorTrain | None) -> TensorTrain:
        """A wrong estimate must not ask for more than the law ever needs."""
        model = self.model
        law = law or TensorTrain(model.measurement, model.bounds, affine_law(receding.linear_law(self.target)), 0.0)
        runs = closed_loops(model, law, self._scenarios, self.problem.map)
        used = [run.controls for run in runs if run is not None]
        most = 1.2 * np.abs(np.vstack(used)).max(axis=0) if used else np.full(model.inputs, np.inf)
        law = TensorTrain(
            law.measurement, Bounds(law.bounds.clip(-most), law.bounds.clip(most)), law.train, law.horizon
        )
        law.nodes = model.coordinates
        return law

    @cached_property
    def plant(self) -> FilterModel:
        entries, settings, slow = self.bench.candidates, self.bench.settings, len(self.bench.disturbances)
        pool = len(entries) + len(settings.among)
        biases = min(settings.to_place or pool, pool) + len(settings.outputs)
        model, (rest, held) = self._followed, np.split(self.target, [self.model.modes])
        balanced = self.modes == SMALL and model.modes > SMALL
        gradients = gradient_covariance(model, self.recordings[: len(self.bench.recordings)]) if balanced else None
        plain = FilterModel.compressed(
            model,
            entries,
            settings.read_outputs,
            np.vstack([rest, model.control_shares[len(rest) :] @ held, held]),
            self.recordings,
            self.modes,
            biases,
            slow,
            gradients,
        )
        return plain.corrected(CLOSE, int(_STRETCH * self.model.grid.steps)).converged()

    @cached_property
    def errors(self) -> ModelErrors:
        return self.plant.errors()

    @cached_property
    def scales(self) -> Array:
        """What the noise of each reading is a share of."""
        entries, names = self.bench.candidates, self.bench.settings.read_outputs
        outputs = np.vstack([run.readings[:, len(entries) :] for run in self.bench.recordings]).astype(float)
        return np.concatenate([entry_scales(self.model, entries), output_scales(self.model, names, outputs)])

    @property
    def starts(self) -> Array:
        return self.plant.measure(self.reduced_starts, _FINENESS[0] * self._sees_two_meshes)

    @property
    def _sees_two_meshes(self) -> bool:
        return any(run.finer for run in self.recordings)

    @property
    def visited(self) -> Array:
        return np.vstack([run.x for run in self.plant.recordings])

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
        """What every step adds to the covariance, so that the filter never stops listening.

        A disturbance walks at random, with the steps that its correlation time gives it.
        """
        grid = self.model.grid
        walks = [2 * grid.dt * slow.deviation**2 / slow.correlation_time for slow in self.bench.disturbances]
        return (_WANDER * self.jumps + 1e-5 * self.spread) / grid.steps + self._beside_mu(walks)

    def _beside_mu(self, variances: ArrayLike) -> Array:
        """The covariance of x in which the parameters that follow mu have these variances."""
        first = self.model.parameters
        return np.diag(np.pad(variances, (first, len(self.plant.at_rest) - first - np.size(variances))))

    @cached_property
    def places(self) -> list[int]:
        """Indices of the bench's readings, with the case's own outputs last."""
        return places_for(self)

    def enough_sensors(self) -> list[int]:
        return enough_sensors(self)

    def cost_weights(self, law: Receding | None = None) -> Array:
        """W, for the law's running cost d' W d in the distance d of the filter's (z, u) from the target."""
        goal = (law or self.receding).goal(None)
        return self.embedding.T @ convex_weights(goal.system, goal.target) @ self.embedding

    @property
    def embedding(self) -> Array:
        """The reduced model's (z, u) from the filter's."""
        return block_diag(self.plant.axes[: self.model.modes], np.eye(self.model.inputs))

    def first_estimates(self, estimator: Filter) -> Array:
        """Rows [1, x]: what the filter makes of the first readings of each run, before it has a past to go by."""
        rest, rows = self.model.bounds.clip(np.zeros(self.model.inputs)), []
        for run in self.recordings:
            estimate = estimator.start(rest)
            estimator.correct(estimate, run.readings[0, self.places])
            rows.append([1.0, *estimate.x])
        return np.array(rows)

    def _mismatch(self, deviations: Array) -> Array:
        """The covariance of x that the parameters beside mu add. A drift counts as the bias that a horizon brings."""
        settings, grid = self.bench.settings, self.model.grid
        bias, drift = (for_each_sensor(getattr(settings, key), len(deviations), key) for key in ("bias", "drift"))
        biases = (self.bench.bias * deviations) ** 2 + bias**2 + (drift * grid.dt * grid.steps) ** 2 / _WANDER
        # A lag leaves at most this share of a change of the command to the last step of a period.
        spike = min(0.75 * self.bench.delay / self.bench.timing.hold**2, 1.0)
        actuator = np.array([self.bench.gain, self.bench.delay, spike])
        slow = [disturbance.deviation**2 for disturbance in self.bench.disturbances]
        return self._beside_mu([*slow, _FINENESS[1] ** 2 * self._sees_two_meshes, *actuator**2, *biases])

    def rig(self) -> Rig:
        model, bench, errors, dynamics, places = self.model, self.bench, self.errors, self.plant.dynamics, self.places
        plain = len(bench.candidates)
        names = tuple(bench.settings.read_outputs[place - plain] for place in places if place >= plain)
        sensors = Sensors(bench.candidates[[place for place in places if place < plain]], self.scales[places], names)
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
            unresolved=self.caution * errors.unresolved(places),
            plausible=np.array([readings.min(axis=0) - room, readings.max(axis=0) + room]),
            activity=errors.activity,
            floor=errors.floor,
            process=self.inflation * errors.process,
            wander=self.wander + _WANDER * mismatch / model.grid.steps,
            shock=self.jumps + 0.1 * (self.spread + self._any_direction),
            mean=self.starts.mean(axis=0),
            covariance=np.cov(self.starts.T) + mismatch + 0.1 * self.jumps + 0.01 * self.spread,
            actuation=self.plant.actuation,
            spikes=feedthrough,
            doubt=0.01,
        )
        measurement = sensors.measurement(len(model.basis), 0, model.measurement.space)
        inner, limits = (predictive_law(self), model.bounds) if self.plans else (train_law(self), self.law.bounds)
        rig = Rig(measurement, model.bounds, sensors, estimator, inner, limits, bench.timing)
        rig.hidden = self.plant.parameters - model.parameters
        rig.setpoints = design_setpoints(self, estimator) if bench.setpoints else None
        rig.regulation = Regulation(self.plant.target, self.cost_weights(self.receding.with_effort(1.0)))
        rig.info = sensors.describe(model) | {"period": bench.timing.hold * model.grid.dt, "noise": deviations.tolist()}
        rig.info |= {"modes": len(self.plant.rest), "effort": self.receding.effort, "inflation": self.inflation}
        rig.info |= {"caution": self.caution, "law": "predictive" if self.plans else "train"}
        rig.info |= {"listening": rig.listening, "lead": rig.lead, "iterations": dynamics.iterations}
        return rig
