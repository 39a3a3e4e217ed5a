"""A controller on the full model, as on a rig: with its sensors' noise, its timing, kicks and a changing mu."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import Control
from spod_fenicsx.errors import DivergenceError, InputError, NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.design import divergence_level
from spod_fenicsx.feedback.timing import Actuator, Timing
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.system import FullSystem
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.optimal.checkpoints import release
from spod_fenicsx.optimal.model import accuracy_for
from spod_fenicsx.parallel import on_root
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import read_arrays, write_arrays
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.keys import identity_of, key_of

# A kick's size, as a share of a typical snapshot's.
_KICK = 0.25
_WAVES = 12
_NOISIER = 5


def timing_of(full: FullModel, actuator: str = "stated") -> Timing:
    control = Control() if actuator == "ideal" else full.case.control
    return Timing.of(
        control.period,
        control.delay + (actuator == "late") * full.grid.dt,
        control.rate,
        full.grid.dt,
        full.bounds.inputs,
    )


def smooth_field(full: FullModel, generator: np.random.Generator) -> Array:
    """A whole state of random waves, about as long as the domain is narrow. No basis was built to hold it."""
    points, components = full.whole.coordinates, full.whole.layout.components
    wavenumber = np.pi / np.ptp(points, axis=0).min()
    field = np.zeros(len(points))
    for _ in range(_WAVES):
        phases = generator.uniform(0, 2 * np.pi, components.max() + 1)[components]
        field += np.cos(points @ (wavenumber * generator.standard_normal(points.shape[1])) + phases)
    return field / np.sqrt(np.mean(field**2))


def kick(full: FullModel, model: ReducedModel, generator: np.random.Generator) -> Array:
    """A smooth whole field that a state can take on, a quarter as large as the training snapshots. Collective."""
    field = full.admissible(full.layout.part(smooth_field(full, generator)))
    size = model.provenance.get("snapshot_norm", np.linalg.norm(model.amplitudes))
    return _KICK * size * full.layout.whole(field) / (full.norms(field[:, None])[0] or 1.0)


class Feedback:
    """One run's loop, wired to the full model: `feedback(k, y)` is the control of step k, at its current `mu`.

    `corrupt(y)` spoils the state that a law measures, and makes sensors five times as noisy. `doubts` lists the
    steps at which trust was lost, and why.
    """

    def __init__(
        self,
        full: FullModel,
        controller: Controller,
        mu: Array,
        corrupt: Callable[[Array], Array] | None = None,
        actuator: str = "stated",
    ) -> None:
        _require_fit(full, controller, mu)
        self.mu, self._controller, self._corrupt, self._dt = mu, controller, corrupt, full.grid.dt
        self._timing = timing_of(full, actuator)
        self._loop, self._actuator = controller.start(), Actuator(self._timing, full.bounds)
        self._full, self._noise = full, np.random.default_rng(int(key_of(mu), 16))
        self._system: FullSystem | None = None
        self._applied = [np.zeros(full.bounds.inputs)] * 2  # in the last step, and in the one before
        self.doubts: list[tuple[int, str]] = []
        self.strain = 0.0

    def __call__(self, k: int, y: Array) -> Array:
        if k % self._timing.hold == 0:
            was_trusted = self._loop.trusted
            self._actuator.give(self._loop.step(self._measured(y), k * self._dt, self.mu))
            self.strain = max(self.strain, self._loop.strain)
            if was_trusted and not self._loop.trusted:
                self.doubts.append((k, self._loop.reason))
        self._applied = [self._actuator.act(), self._applied[0]]
        return self._applied[0]

    def _measured(self, y: Array) -> Array:
        if (sensors := getattr(self._controller, "sensors", None)) is None:
            y = self._full.layout.whole(y)
            return y if self._corrupt is None else self._corrupt(y)
        readings = self._full.layout.entries(y, sensors.entries)
        if sensors.outputs:
            if self._system is None or self._system.mu is not self.mu:
                self._system = self._full.at(self.mu)
                self.mu = self._system.mu
            outputs = self._system.outputs(y, *self._applied)
            readings = np.concatenate([readings, outputs[[self._full.output_names.index(n) for n in sensors.outputs]]])
        share = self._full.case.sensors.noise * (1 if self._corrupt is None else _NOISIER)
        return readings + sensors.deviations(share) * self._noise.standard_normal(sensors.count)


def _require_fit(full: FullModel, controller: Controller, mu: Array) -> None:
    measurement = controller.measurement
    measurement.require_size(full.whole.dofs)
    if measurement.space not in ("", full.space_fingerprint):
        raise InputError("The controller was built on another mesh. Use that mesh, or build a controller for this one.")
    if controller.bounds.inputs != full.bounds.inputs or measurement.parameters not in (0, len(mu)):
        raise InputError(
            f"The controller has {controller.bounds.inputs} input(s) and {measurement.parameters} parameter(s), the "
            f"case {full.bounds.inputs} and {len(mu)}. Use the case that it was built for."
        )
    if missing := set(getattr(getattr(controller, "sensors", None), "outputs", ())) - set(full.output_names):
        raise InputError(f"The controller reads the outputs {sorted(missing)}. Add them to the case.")
    if (period := controller.info.get("period")) and not np.isclose(period, timing_of(full).hold * full.grid.dt):
        raise InputError(f"The controller must be called every {period:g}. Set control.period to that.")


@dataclass(frozen=True)
class Trial:
    """A run of `steps` from the initial state at mu. At step `switch`, mu becomes `later_mu` and a kick may come.

    `dither` is the scale of `dither_for` on the control, as a share of the control's size in training.
    An "ideal" actuator takes a command in every step, at once and at any rate. A "late" one takes a step longer
    than the case states.
    """

    mu: Array
    steps: int
    switch: int | None = None
    later_mu: Array | None = None
    kicked: bool = False
    dither: float = 0.0
    actuator: Literal["stated", "ideal", "late"] = "stated"

    @property
    def legs(self) -> list[tuple[int, int, Array]]:
        """(first step, last step + 1, mu) of each part."""
        if self.switch is None:
            return [(0, self.steps, self.mu)]
        later = self.mu if self.later_mu is None else self.later_mu
        return [(0, self.switch, self.mu), (self.switch, self.steps, later)]


type Status = Literal["finished", "diverged", "failed"]


@dataclass(frozen=True)
class Run:
    """A trial as far as it got. "failed" is a solver's or the controller's failure, which proves no divergence."""

    trial: Trial
    trajectory: Trajectory
    status: Status = "finished"
    trusted: bool = True
    strain: float = 0.0

    def snapshots(self, full: FullModel) -> Array:
        """(dofs, times): the states less their liftings."""
        states, controls = self.trajectory.states, self.trajectory.controls
        legs = [(first, last, mu) for first, last, mu in self.trial.legs if first < len(states)]
        parts = [full.homogeneous(states[first : last + 1], controls[first:last], mu) for first, last, mu in legs]
        return np.hstack([parts[0], *(part[:, 1:] for part in parts[1:])])

    def outputs(self, full: FullModel) -> Array:
        """(steps, outputs) after each step of a finished run."""
        path, parts = self.trajectory, [np.zeros((len(self.trajectory.controls), 0))]
        if full.output_names:
            legs = [
                (replace(path, states=path.states[a : b + 1], controls=path.controls[a:b]), mu)
                for a, b, mu in self.trial.legs
            ]
            parts = [full.outputs_along(*leg) for leg in legs]
        return np.vstack(parts)

    def parameters(self, count: int) -> Array:
        """(times, count): the mu of each state."""
        mus = np.tile(self.trial.mu[:count], (len(self.trajectory.states), 1))
        for first, _, mu in self.trial.legs:
            mus[first + 1 :] = mu[:count]
        return mus


def dither_for(trial: Trial, inputs: int, horizon: int) -> Array:
    """(steps, inputs): white noise, and steps a third of a horizon long, which show the response to a held control."""
    generator = np.random.default_rng(int(key_of("dither", trial.mu), 16))
    white, held = generator.standard_normal((2, trial.steps, inputs))
    return white + held[np.arange(trial.steps) // max(1, horizon // 3)]


def run_trial(
    full: FullModel,
    model: ReducedModel,
    trial: Trial,
    controller: Controller | None,
    tolerance: float = 1e-4,
    corrupt: Callable[[Array], Array] | None = None,
) -> Run:
    """The trial under the controller, or without control. The reduced model sets the scale of kicks and divergence."""
    y, layout = full.initial_state(trial.mu), full.layout
    peak = np.inf if controller is None else divergence_level(model, model.measure(layout.whole(y), trial.mu), trial.mu)
    feedback = None if controller is None else Feedback(full, controller, trial.mu, corrupt, trial.actuator)
    rest = full.bounds.clip(np.zeros(full.bounds.inputs))
    status: Status = "finished"
    states, controls = full.at(trial.mu).allocate(trial.steps + 1), np.zeros((trial.steps, len(rest)))
    states[0], reached = y, 0
    running: list[float] = []
    dither = dither_for(trial, len(rest), full.grid.steps)
    dither *= trial.dither and trial.dither * np.array(model.provenance["control_rms"])

    def law(first: int, k: int, state: Array) -> Array:
        nonlocal reached
        if k:
            states[reached := first + k] = state
            release(states)
        u = rest if feedback is None else feedback(first + k, state)
        controls[first + k] = full.bounds.clip(u + dither[first + k])
        return controls[first + k]

    for first, last, mu in trial.legs:
        if feedback is not None:
            feedback.mu = mu
        if first and trial.kicked:
            y = y + layout.part(kick(full, model, np.random.default_rng(int(key_of("kick", mu), 16))))
        system, accuracy = full.at(mu), accuracy_for(tolerance)
        try:
            leg = simulate(system, y, partial(law, first), steps=last - first, accuracy=accuracy, peak=peak)
        except NumericalError as error:
            status = "diverged" if isinstance(error, DivergenceError) else "failed"
            states, controls = states[: reached + 1], controls[:reached]
            break
        y = states[reached := last] = leg.states[-1].copy()
        running += leg.running_cost.tolist()
    cost = full.grid.dt * sum(running) if status == "finished" else np.inf
    trajectory = Trajectory(states, controls, np.array(running), float(cost))
    if feedback is None:
        return Run(trial, trajectory, status)
    return Run(trial, trajectory, status, not feedback.doubts, feedback.strain)


@dataclass(frozen=True)
class Outcome:
    """What is kept of a run. Its cost is infinite, and its arrays are empty, unless it finished."""

    cost: float
    running_cost: Array
    controls: Array
    final_state: Array
    outputs: Array
    status: str = "finished"
    trusted: bool = True

    @classmethod
    def of(cls, run: Run, full: FullModel) -> Self:
        if run.status != "finished":
            return replace(cls.missing(run.status), trusted=run.trusted)
        path, final = run.trajectory, full.layout.whole(run.trajectory.states[-1].copy())
        return cls(path.cost, path.running_cost, path.controls, final, run.outputs(full), run.status, run.trusted)

    @classmethod
    def missing(cls, status: str) -> Self:
        return cls(np.inf, np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0), status)

    @classmethod
    def read(cls, path: Path) -> Self:
        stored = read_arrays(path, "outcome")
        arrays = stored["running_cost"], stored["controls"], stored["final_state"], stored["outputs"]
        return cls(float(stored["cost"]), *arrays, str(stored["status"]), bool(stored["trusted"]))


def stored_outcome(context: Context, trial: Trial, identity: object, run: Callable[[], Run]) -> Outcome:
    """The outcome of a run that the trial and `identity` determine. A failure is not stored, so it is tried again."""
    path = context.folder.evaluation / f"run-{context.keys.of_run('loop', trial.mu, vars(trial), identity)}.npz"
    if (outcome := context.read_for_group(path, Outcome.read)) is None:
        outcome = Outcome.of(run(), context.full)
        entries = vars(outcome)
        if outcome.status != "failed":
            on_root(context.workers.group, lambda: write_arrays(path, "outcome", entries))
    return outcome


def outcome_of(
    context: Context, model: ReducedModel, trial: Trial, controller: Controller | None, tolerance: float = 1e-4
) -> Outcome:
    """`run_trial`, kept in the run folder under the identities of the model and the controller."""
    who = None if controller is None else identity_of(controller)
    identity = who, tolerance, model.provenance["key"] if who or trial.kicked else None
    return stored_outcome(
        context, trial, identity, lambda: run_trial(context.full, model, trial, controller, tolerance)
    )
