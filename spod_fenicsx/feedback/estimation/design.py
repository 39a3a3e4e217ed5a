"""The design of a rig: its law, its sensors and its filter, chosen by closed loops of the full model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.design import DesignProblem
from spod_fenicsx.feedback.estimation.filter import Filter
from spod_fenicsx.feedback.estimation.identification import FilterModel
from spod_fenicsx.feedback.estimation.placement import Placement
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.estimation.sensors import Recording, Sensors
from spod_fenicsx.feedback.laws.receding import Receding, steady_guesses
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, affine_law

DEFAULT_SENSORS = 10
# The filter's work grows with the cube of its size, and this many modes take it some tens of microseconds.
_MOST_MODES = 48
_DITHER = 0.3


@dataclass(frozen=True)
class Choice:
    """How many times larger the model's errors are taken to be than on the runs that it was fitted to, and
    the steps of listening first."""

    inflation: float
    listening: int


class RigDesign:
    def __init__(self, problem: DesignProblem, recordings: list[Recording] | None = None) -> None:
        self.problem, self.bench = problem, problem.bench
        model = self.model = problem.model
        given = 1 + model.parameters
        starts = problem.scenarios(range(24), lasting=False)
        x = np.array([[*model.measurement.augmented(start.mu)[1:], *start.z] for start in starts])
        receding = Receding.about(model, steady_guesses(model, problem.references), 1.0, problem.settings.discount)
        self.target = _targets(receding, x[:, : model.parameters])
        self.law = self._state_law(receding)
        columns = model.lifting[:, :given], model.basis, model.lifting[:, given:]
        rows = np.hstack([part[self.bench.candidates] for part in columns])
        recordings = recordings or [*self.bench.recordings, *self.bench.record(self.law, _DITHER)]
        compressed = FilterModel.compressed(model, rows, self.target, recordings, _MOST_MODES)
        self.plant = compressed.corrected(1e-4)
        self.errors, self.starts = self.plant.errors(), self.plant.measure(x)
        self.train = self.law.train.substituted(self.plant.embedding)
        self.visited = np.vstack([run.x for run in self.plant.recordings])
        self.scale = model.provenance["state_rms"]

    def _state_law(self, receding: Receding) -> TensorTrain:
        """The study's tensor train if that has no clock; otherwise the LQR about the target."""
        train, model = self.problem.built.get("tt"), self.model
        if isinstance(train, TensorTrain) and not train.uses_time:
            return TensorTrain(train.measurement, train.bounds, train.train, train.horizon)
        gain = receding.goal(None).gain
        linear = np.column_stack([self.target[model.modes :] - gain @ self.target[: model.modes], gain])
        return TensorTrain(model.measurement, model.bounds, affine_law(linear), 0.0)

    @cached_property
    def jumps(self) -> Array:
        """The covariance of x when mu jumps across its range. The state stays, so z makes up for the lifting."""
        split = self.model.parameters
        directions = self.plant.measure(np.hstack([np.eye(split), -self.model.measurement.offset[:, 1:].T]))
        return directions.T * np.mean(self.starts[:, :split] ** 2, axis=0) @ directions

    @cached_property
    def spread(self) -> Array:
        """The covariance of the state over the runs, filled up so that no direction is ruled out."""
        split = self.model.parameters
        covariance = np.atleast_2d(np.cov(self.visited[:, split:].T))
        return np.pad(covariance + 0.1 * np.diag(covariance.diagonal()), (split, 0))

    @property
    def wander(self) -> Array:
        """What every step adds to the covariance, so that the filter never stops listening."""
        return (1e-3 * self.jumps + 1e-5 * self.spread) / self.model.grid.steps

    def place(self, inflation: float, count: int) -> list[int]:
        if self.bench.is_given:
            return list(range(len(self.bench.candidates)))
        dynamics, level, prior = self.plant.dynamics, inflation * self.errors.typical_level, self.spread + self.jumps
        modes, size = len(dynamics.hessians), len(prior)
        derivatives = dynamics.step(self.plant.at_rest, np.zeros(modes), self.target[self.model.modes :, 0])[1:]
        by_control, by_state = self._sensitivity(), np.pad(np.eye(modes), (size - modes, 0))
        # The filter needs the state as well, to predict it.
        weight = by_control / (np.vdot(by_control, prior) or 1.0) + 0.2 * by_state / (np.vdot(by_state, prior) or 1.0)
        variances = (self.bench.settings.noise * self.scale) ** 2 + level * self.errors.unresolved
        process, rows = self.wander + level * self.errors.process, self.plant.rows[:, 1 : 1 + size]
        return Placement(dynamics.transition(*derivatives), process, weight, rows, variances).choose(count)

    def _sensitivity(self) -> Array:
        """The mean of K' K over the runs, for K = du/dx."""
        points = np.insert(self.visited[:: max(1, len(self.visited) // 40)], [0, 0], [1.0, 0.0], axis=1)
        steps = 1e-4 * np.sqrt((self.spread + self.jumps).diagonal()) + 1e-12
        shifts = np.pad(np.diag(steps), ((0, 0), (2, 0)))
        slopes = np.array([self.train(points + shift) - self.train(points) for shift in shifts]) / steps[:, None, None]
        return np.einsum("jpi,kpi->jk", slopes, slopes) / len(points)

    def rig(self, places: list[int], choice: Choice) -> Rig:
        model, bench, errors, dynamics = self.model, self.bench, self.errors, self.plant.dynamics
        sensors = Sensors(bench.candidates[places], np.full(len(places), self.scale))
        sensing = np.zeros((len(places), *dynamics.hessians.shape[1:]))
        sensing[:, 0] = self.plant.rows[places]
        readings = np.vstack([run.readings[:, places] for run in self.plant.recordings]).astype(float)
        room = 3 * np.maximum(np.ptp(readings, axis=0), sensors.scales)
        estimator = Filter(
            dynamics,
            sensing + sensing.transpose(0, 2, 1),
            np.zeros((len(places), model.inputs)),
            noise=sensors.deviations(bench.settings.noise) ** 2,
            unresolved=choice.inflation * errors.unresolved[places],
            plausible=np.array([readings.min(axis=0) - room, readings.max(axis=0) + room]),
            activity=errors.activity,
            floor=errors.floor,
            process=choice.inflation * errors.process,
            wander=self.wander,
            shock=self.jumps + 0.1 * self.spread,
            mean=self.starts.mean(axis=0),
            covariance=np.atleast_2d(np.cov(self.starts.T)) + 0.1 * self.jumps + 0.01 * self.spread,
        )
        measurement = sensors.measurement(len(model.basis), 0, model.measurement.space)
        return Rig(
            measurement, model.bounds, sensors, estimator, self.train, self.law.bounds, bench.timing, choice.listening
        )


def _targets(receding: Receding, mus: Array) -> Array:
    """(modes + inputs, 1 + parameters): the best steady state and its control, to first order in mu."""
    middle = receding.goal(None).target
    rest = np.concatenate([middle.z, middle.u])
    reached, shifts = [np.zeros(mus.shape[1])], [0 * rest]
    for mu in mus[: 3 * mus.shape[1]]:
        with suppress(NumericalError):
            target = receding.goal(mu).target
            reached.append(mu)
            shifts.append(np.concatenate([target.z, target.u]) - rest)
    return np.column_stack([rest, np.linalg.lstsq(np.array(reached), np.array(shifts))[0].T])


def design(problem: DesignProblem, name: str) -> Rig:
    plan = RigDesign(problem)
    places = plan.place(10.0, problem.bench.settings.count or DEFAULT_SENSORS)
    rig = plan.rig(places, Choice(10.0, 0))
    envelope = problem.envelope(problem.model.modes)
    rig.envelope = envelope and replace(envelope, coordinates=envelope.coordinates @ plan.plant.embedding)
    rig.info = rig.sensors.describe(problem.model)
    return rig
