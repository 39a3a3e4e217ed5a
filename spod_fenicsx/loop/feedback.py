"""One run of a controller, wired to a full model through the case's hardware."""

from collections.abc import Callable

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.digest import key_of
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig, RigLoop
from spod_fenicsx.feedback.timing import Actuator
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.hardware import AS_STATED, Hardware, SensorErrors, timing_of
from spod_fenicsx.loop.setpoints import Schedule
from spod_fenicsx.loop.wiring import require_fit, sensors_of, state_reader


class Feedback:
    """`feedback(k, y)` is the control of step k, for the `system` that it is wired to.

    `corrupt(y)` spoils the state that a law measures, and `schedule` gives a rig's set-points. `readings` are the
    latest, and `doubts` lists the steps at which trust was lost, and why.
    """

    def __init__(
        self,
        full: FullModel,
        controller: Controller,
        mu: Array,
        hardware: Hardware = AS_STATED,
        corrupt: Callable[[Array], Array] | None = None,
        schedule: Schedule | None = None,
        seed: int = 0,
    ) -> None:
        require_fit(full, controller, mu)
        self.system, self._corrupt, self._dt = full.at(mu), corrupt, full.grid.dt
        self._timing = timing_of(full, hardware, controller.info.get("period"))
        self.loop, self._actuator = controller.start(), Actuator(self._timing, full.bounds)
        self._read, sensors = state_reader(full, controller), sensors_of(controller)
        seed += int(key_of(mu), 16)
        self._errors = SensorErrors(sensors, full.case.sensors, hardware, seed) if sensors else None
        self._outputs = [full.output_names.index(name) for name in (sensors.outputs if sensors else ())]
        self._reads_jumps = reads_jumps(controller, self._dt) and not self._timing.lag
        self._applied = [np.zeros(full.bounds.inputs)] * 2  # in the last step, and in the one before
        self.readings, self.schedule = np.zeros(0), schedule
        self.doubts: list[tuple[int, str]] = []
        self.strain = 0.0
        self.estimates: list[Array] = []  # a rig's, after each command

    def __call__(self, k: int, y: Array) -> Array:
        if k % self._timing.hold == 0:
            was_trusted, t = self.loop.trusted, k * self._dt
            told = {} if self.schedule is None else {"setpoint": self.schedule(t)}
            self._actuator.give(self.loop.step(self._measured(y, t), t, self.system.mu, **told))
            self.strain = max(self.strain, self.loop.strain)
            if isinstance(self.loop, RigLoop):
                self.estimates.append(self.loop.estimate)
            if was_trusted and not self.loop.trusted:
                self.doubts.append((k, self.loop.reason))
        self._applied = [self._actuator.act(), self._applied[0]]
        return self._applied[0]

    def _measured(self, y: Array, t: float) -> Array:
        values = self._read(y)
        if self._errors is None:
            return values if self._corrupt is None else self._corrupt(values)
        if self._outputs:
            u, earlier = self._applied
            outputs = self.system.outputs(y, u, earlier if self._reads_jumps else u - self._actuator.slope)
            values = np.concatenate([values, outputs[self._outputs]])
        self.readings = values + self._errors(t)
        return self.readings


def reads_jumps(controller: Controller, dt: float) -> bool:
    """A jump of the control spikes the pressure for an instant, which the model spreads over one time step.

    Sensors are read just before the next command, when it is over. Only rigs of format 2 were designed to read it,
    and they still do at their own time step.
    """
    if not isinstance(controller, Rig) or controller.timing.lag:
        return False
    return bool(controller.estimator.feedthrough.any() and np.isclose(controller.estimator.dynamics.dt, dt, atol=0))
