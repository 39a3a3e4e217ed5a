"""The one closed loop: a plant, the feedback on it, and the record of what both did."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import parse_mu
from spod_fenicsx.case.limits import machine_bytes
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.loop.plant import Plant
from spod_fenicsx.loop.series import Series
from spod_fenicsx.loop.setpoints import schedule_of
from spod_fenicsx.loop.stepping import Stepping, alone
from spod_fenicsx.loop.wiring import read_with_nodes
from spod_fenicsx.optimal import Trajectory
from spod_fenicsx.optimal.checkpoints import release
from spod_fenicsx.optimal.model import FULL_ACCURACY
from spod_fenicsx.parallel import on_root
from spod_fenicsx.storage import PathLike

_BYTES_PER_STEP = 1000


class ClosedLoop:
    """Runs in parts, so that a caller can look at it, disturb it and go on. Every method is collective.

    It fills the rows of `states` with every `stride`-th state. With `observed` it records the outputs and the power.
    """

    def __init__(
        self,
        plant: Plant,
        feedback: Feedback | None,
        *,
        states: Array | None = None,
        stride: int = 1,
        observed: bool = False,
    ) -> None:
        self.plant, self.feedback, self._observed = plant, feedback, observed
        self._states, self._stride = states, stride
        self._rest = plant.full.bounds.clip(np.zeros(plant.full.bounds.inputs))
        self._controls: list[Array] = []
        self._costs: list[float] = []
        self._observations: list[tuple[Array, float, Array, bool]] = []
        if feedback is not None:
            feedback.system = plant.system
        if states is not None:
            states[0] = plant.y

    def run(self, steps: int) -> None:
        alone(self.running(steps))

    def running(self, steps: int, dither: Array | None = None) -> Stepping[None]:
        """`dither` (steps, inputs) is added to the control. After a NumericalError, the record ends before it."""
        plant, feedback = self.plant, self.feedback
        for k in range(steps):
            with np.errstate(over="ignore", invalid="ignore"):
                u = self._rest if feedback is None else feedback(plant.steps, plant.y)
            u = u if dither is None else plant.full.bounds.clip(u + dither[k])
            self._costs.append((yield from plant.step(u)))
            self._controls.append(u)
            if self._states is not None and plant.steps % self._stride == 0:
                self._states[plant.steps // self._stride] = plant.y
                release(self._states)
            if self._observed:
                sensed = (np.zeros(0), False) if feedback is None else (feedback.readings, feedback.loop.trusted)
                self._observations.append((plant.outputs(), plant.power() if u.any() else 0.0, *sensed))

    def change(self, y: Array, mu: Array) -> None:
        """A kick, or a jump of the parameters."""
        self.plant.restart(y, mu)
        if self.feedback is not None:
            self.feedback.system = self.plant.system

    @property
    def trajectory(self) -> Trajectory:
        count, costs = len(self._costs), np.array(self._costs)
        states = np.zeros((0, 0)) if self._states is None else self._states[: count // self._stride + 1]
        controls = np.reshape(self._controls, (count, len(self._rest)))
        return Trajectory(states, controls, costs, float(self.plant.full.grid.dt * costs.sum()))

    @property
    def series(self) -> Series:
        """Of an observed loop that has made a step."""
        full, path = self.plant.full, self.trajectory
        outputs, power, readings, trusted = (np.array(column) for column in zip(*self._observations, strict=True))
        by_name = dict(zip(full.output_names, outputs.T, strict=True))
        return Series(full.grid.dt, path.running_cost, path.controls, by_name, readings, trusted, power)


def closed_loop(
    full: FullModel,
    controller: Controller | PathLike | None = None,
    *,
    mu: ArrayLike | None = None,
    duration: float | None = None,
    setpoint: Mapping[str, float | str] | None = None,
) -> Series:
    """Run a `controller`, or its file, on the model `full`, with the actuator and the sensors of that model's case.

    The model may have any mesh of the controller's domain, and any time step that divides a rig's period. The run
    starts from the initial state at `mu` (zero by default), and lasts for `duration` (time.end by default).
    `setpoint` gives a rig's set-points by name, as numbers or as expressions in t.
    Without a controller there is no control. Raises NumericalError if the run diverges.
    """
    steps, values = steps_of(full, duration), parse_mu(mu, full.case)
    loop = observed_loop(full, controller, values, setpoint or {})
    loop.run(steps)
    return loop.series


def observed_loop(
    full: FullModel,
    controller: Controller | PathLike | None,
    mu: Array,
    setpoint: Mapping[str, float | str],
    states: Array | None = None,
) -> ClosedLoop:
    if controller is not None and not isinstance(controller, Controller):
        path = controller
        controller = on_root(full.comm, lambda: read_with_nodes(path))
    schedule = schedule_of(controller, setpoint)
    feedback = None if controller is None else Feedback(full, controller, mu, schedule=schedule)
    return ClosedLoop(Plant(full, full.initial_state(mu), mu, FULL_ACCURACY), feedback, states=states, observed=True)


def steps_of(full: FullModel, duration: float | None, *, with_states: bool = False) -> int:
    if duration is None:
        return full.grid.steps
    if not full.grid.dt / 2 < duration < np.inf:
        raise InputError(f"--duration is {duration:g}. Give a time of at least one step, {full.grid.dt:g}.")
    steps = round(duration / full.grid.dt)
    if (needed := (_BYTES_PER_STEP + 8 * full.whole.dofs * with_states) * steps) > machine_bytes() / 2:
        raise InputError(f"--duration {duration:g} takes {needed / 1e9:.3g} GB to record. Choose a shorter one.")
    return steps
