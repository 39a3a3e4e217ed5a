"""The design problem: all that the design of a controller may ask for, in a study or on a reduced model alone."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import Feedback
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback.estimation.trust import Envelope
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.registry import CONTROLLERS, resolve
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import divergence_level
from spod_fenicsx.synthesis.rig.bench import Bench

if TYPE_CHECKING:
    from spod_fenicsx.feedback.estimation.rig import Rig
    from spod_fenicsx.synthesis.rivals import Rival


class Mapper(Protocol):
    """Applies a function to items, perhaps on several ranks; the label names the work in progress reports."""

    def __call__[T, R](self, function: Callable[[T], R], items: Sequence[T], label: str) -> list[R]: ...


def serial[T, R](function: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
    return [function(item) for item in items]


@dataclass(frozen=True)
class ReducedStart:
    """A reduced initial state and its mu. A run has diverged once its running cost passes `peak`."""

    z: Array
    mu: Array | None = None
    peak: float = np.inf


def scenario_from(model: ReducedModel, z: Array, mu: Array | None) -> ReducedStart:
    return ReducedStart(z, mu, divergence_level(model, z, mu))


def closed_loop(
    model: ReducedModel, controller: Controller, scenario: ReducedStart, steps: int | None = None
) -> Trajectory | None:
    """The reduced model under a controller of its leading modes, or None if that diverges or fails."""
    policy, modes, dt = controller.policy(), controller.modes, model.grid.dt

    def law(k: int, z: Array) -> Array:
        return controller.bounds.clip(policy(z[:modes], k * dt, scenario.mu))

    try:
        return simulate(model.at(scenario.mu), scenario.z, law, steps=steps, peak=scenario.peak, accuracy=1e-7)
    except NumericalError:
        return None


def closed_loop_costs(
    model: ReducedModel, controller: Controller, scenarios: Sequence[ReducedStart], steps: int | None = None
) -> list[float]:
    runs = (closed_loop(model, controller, scenario, steps) for scenario in scenarios)
    return [np.inf if run is None else run.cost for run in runs]


def long_run_score(running_cost: Array, horizon: int, held: int = 4) -> float:
    """What a long run costs, over dt: the first horizon's cost, plus that of the last fifth for `held` more."""
    late = late_mean(running_cost) * (len(running_cost) > horizon)
    return float(running_cost[:horizon].sum() + held * horizon * late)


def long_closed_loop_score(model: ReducedModel, controller: Controller, horizons: int, scenario: ReducedStart) -> float:
    run = closed_loop(model, controller, scenario, horizons * model.grid.steps)
    return np.inf if run is None else long_run_score(run.running_cost, model.grid.steps)


def late_mean(values: Array) -> Array:
    """The mean over the last fifth of the steps, along the first axis."""
    return values[-max(1, len(values) // 5) :].mean(axis=0)


class DesignProblem(ABC):
    """A reduced model, the settings, and the states to design for. A study adds the full model as the judge.

    A law that merely serves a study's comparison is tuned only if the problem `compares`.
    """

    compares = False

    def __init__(
        self, model: ReducedModel, settings: Feedback, seed: int = 0, mapper: Mapper = serial, most_runs: int = 0
    ) -> None:
        self.model, self.settings, self.seed, self.map = model, settings, seed, mapper
        self.most_runs = max(most_runs, settings.tt.samples)
        self.built: dict[str, Controller] = {}

    def controller(self, name: str) -> Controller:
        """The controller of this name, designed once. Raises NumericalError if there is none."""
        if name not in self.built:
            self.built[name] = self._design(name)
        return self.built[name]

    def _design(self, name: str) -> Controller:
        controller = resolve(CONTROLLERS[name].design, "synthesis")(self, name)
        controller.info |= {"name": name, "dt": self.model.grid.dt}
        if controller.senses == "state":
            controller.envelope = self.envelope(controller.modes)
            controller.nodes = self.model.coordinates if self.model.measurement.space else None
        return controller

    @property
    def teacher(self) -> str:
        return "receding" if self.settings.tt.teacher == "auto" else self.settings.tt.teacher

    @cached_property
    @abstractmethod
    def validation(self) -> list[ReducedStart]:
        """The starts on which choices are made."""

    @abstractmethod
    def scenarios(self, indices: range, *, lasting: bool) -> list[ReducedStart]:
        """Starts to learn from. With `lasting` they include states that only a long run meets."""

    @cached_property
    @abstractmethod
    def references(self) -> list[Array]:
        """Constant controls whose steady states are worth holding."""

    def costs(self, candidates: Mapping[str, Controller], label: str) -> dict[str, list[float]]:
        """Each candidate's cost over one horizon from each validation start, on the best model at hand."""
        return {name: closed_loop_costs(self.model, law, self.validation) for name, law in candidates.items()}

    def long_runs(self, candidates: Mapping[str, Controller], label: str) -> dict[str, list[float]]:
        """Each candidate's `long_run_score` from a few validation starts, on the best model at hand."""
        return {
            name: [long_closed_loop_score(self.model, law, 2, start) for start in self.validation[:4]]
            for name, law in candidates.items()
        }

    @cached_property
    def calibrated(self) -> Self:
        """The same problem on the model that is truest over long runs, for laws without a clock."""
        return self

    def say(self, message: str) -> None:
        logging.getLogger(__name__).info("%s", message)

    def envelope(self, modes: int) -> Envelope | None:
        """Where a law on the first `modes` modes has been validated; nowhere, without a full model."""
        return None

    def open_loop(self, name: str) -> Array:
        """The controls (steps, inputs) of a baseline."""
        raise InputError(f"{name} is found on the full model. Run a study to get it.")

    def best_rival(self, rig: "Rig") -> "Rival | None":
        """The cheapest of the tuned rivals that are wired like this rig; none, without a full model."""
        return None

    @property
    def bench(self) -> Bench:
        """The full model's runs, as sensors see them."""
        raise InputError("Sensors are placed and filtered on the full model. Run a study to get a rig.")
