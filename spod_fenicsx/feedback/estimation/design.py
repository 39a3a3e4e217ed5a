"""The parts of a rig: its law, the model and the covariances of its filter, and the places of its sensors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.design import DesignProblem, closed_loop
from spod_fenicsx.feedback.estimation.filter import Filter
from spod_fenicsx.feedback.estimation.identification import FilterModel
from spod_fenicsx.feedback.estimation.placement import Placement
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.estimation.sensors import Recording, Sensors
from spod_fenicsx.feedback.laws.receding import Receding, steady_guesses
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, affine_law
from spod_fenicsx.optimal import Bounds

# The filter's work grows with the cube of its size, and this many modes take it some tens of microseconds.
_MOST_MODES = 48
_DITHER = 0.3
_RIDGE = 1e-4
_STARTS = 24


@dataclass(frozen=True)
class Choice:
    """The model's errors are taken as `inflation` times those on the runs that it was fitted to: they persist
    from step to step, and are larger elsewhere. `listening` and `lead` are the rig's."""

    inflation: float = 30.0
    listening: int = 0
    lead: float = 0.5


class RigDesign:
    """Rigs about one `law` of the state. The filter's model is fitted to `recordings`, and to dithered runs of it."""

    def __init__(
        self,
        problem: DesignProblem,
        receding: Receding,
        law: TensorTrain | None,
        effort: float,
        recordings: list[Recording],
    ) -> None:
        self.problem, self.bench, self.receding, self.effort = problem, problem.bench, receding, effort
        model = self.model = problem.model
        starts = problem.scenarios(range(_STARTS), lasting=False)
        x = np.array([[*model.measurement.augmented(start.mu)[1:], *start.z] for start in starts])
        self.target = receding.linear_targets(x[:, : model.parameters])
        law = law or TensorTrain(model.measurement, model.bounds, affine_law(receding.linear_law(self.target)), 0.0)
        # A wrong estimate must not ask for more than the law ever needs.
        used = [run.controls for start in starts if (run := closed_loop(model, law, start)) is not None]
        most = 1.2 * np.abs(np.vstack(used)).max(axis=0) if used else np.inf
        limits = Bounds(law.bounds.clip(-most * np.ones(model.inputs)), law.bounds.clip(most * np.ones(model.inputs)))
        self.law = TensorTrain(law.measurement, limits, law.train, law.horizon)

        self.recordings = [*recordings, *self.bench.record(self.law, _DITHER)]
        read = self.bench.candidates, self.bench.settings.outputs
        self.plant = FilterModel.compressed(model, *read, self.target, self.recordings, _MOST_MODES).corrected(_RIDGE)
        self.errors, self.starts = self.plant.errors(), self.plant.measure(x)
        self.train = self.law.train.substituted(self.plant.embedding)
        self.visited = np.vstack([run.x for run in self.plant.recordings])
        self.readings = np.vstack([run.readings for run in self.recordings])
        self.scales = np.sqrt(np.mean(self.readings.astype(float) ** 2, axis=0))
        self.scales[: len(self.bench.candidates)] = model.provenance["state_rms"]
        self._places: dict[float, list[int]] = {}

    @classmethod
    def first(cls, problem: DesignProblem) -> Self:
        """About the study's tensor train if that has no clock, and otherwise the LQR about the target."""
        model, train = problem.model, problem.built.get("tt")
        receding = Receding.about(model, steady_guesses(model, problem.references), 1.0, problem.settings.discount)
        if isinstance(train, TensorTrain) and train.info.get("teacher") == "receding":
            return cls(problem, receding, train, train.info["effort"], problem.bench.recordings)
        law = train if isinstance(train, TensorTrain) and not train.uses_time else None
        return cls(problem, receding, law, 1.0, problem.bench.recordings)

    def with_law(self, law: TensorTrain, effort: float) -> Self:
        return type(self)(self.problem, self.receding, law, effort, self.recordings)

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

    def place(self, inflation: float) -> list[int]:
        """Indices of the bench's readings, with the outputs last."""
        count, outputs = self.bench.settings.to_place, list(range(len(self.bench.candidates), len(self.scales)))
        if not count:
            return list(range(len(self.scales)))
        dynamics, level, prior = self.plant.dynamics, inflation * self.errors.typical_level, self.spread + self.jumps
        modes, size = len(dynamics.hessians), len(prior)
        derivatives = dynamics.step(self.plant.at_rest, np.zeros(modes), self.target[self.model.modes :, 0])[1:]
        by_control, by_state = self._sensitivity(), np.pad(np.eye(modes), (size - modes, 0))
        # The filter needs the state as well, to predict it.
        weight = by_control / (np.vdot(by_control, prior) or 1.0) + 0.2 * by_state / (np.vdot(by_state, prior) or 1.0)
        variances = (self.bench.settings.noise * self.scales) ** 2 + level * self.errors.unresolved
        process, rows = self.wander + level * self.errors.process, self.plant.rows[:, 1 : 1 + size]
        rows = rows.copy()
        w = np.concatenate([[1.0], self.plant.at_rest, self.target[self.model.modes :, 0]])
        rows[outputs] = (self.plant.sensing(outputs)[0] @ w)[:, 1 : 1 + size]
        return Placement(dynamics.transition(*derivatives), process, weight, rows, variances).choose(count, outputs)

    def _sensitivity(self) -> Array:
        """The mean of K' K over the runs, for K = du/dx."""
        points = np.insert(self.visited[:: max(1, len(self.visited) // 40)], [0, 0], [1.0, 0.0], axis=1)
        slopes = self.train.slopes(points)[:, :, 2:]
        return np.einsum("pij,pik->jk", slopes, slopes) / len(points)

    def rig(self, choice: Choice) -> Rig:
        if choice.inflation not in self._places:
            self._places[choice.inflation] = self.place(choice.inflation)
        places = self._places[choice.inflation]
        model, bench, errors, dynamics = self.model, self.bench, self.errors, self.plant.dynamics
        entries = bench.candidates[[place for place in places if place < len(bench.candidates)]]
        sensors = Sensors(entries, self.scales[places], bench.settings.outputs)
        readings = self.readings[:, places].astype(float)
        room = 30 * np.maximum(np.ptp(readings, axis=0), sensors.scales)
        estimator = Filter(
            dynamics,
            *self.plant.sensing(places),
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
            measurement,
            model.bounds,
            sensors,
            estimator,
            self.train,
            self.law.bounds,
            bench.timing,
            choice.listening,
            choice.lead,
        )
