"""What a rig's sensors read in an environment, so that an agent can be given the same."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.gym.episodes import Episodes
from spod_fenicsx.loop.feedback import reads_jumps
from spod_fenicsx.loop.hardware import AS_STATED, SensorErrors, timing_of
from spod_fenicsx.loop.wiring import require_fit, state_reader
from spod_fenicsx.optimal import Model


class Readings:
    """The rig's sensors on the episodes' model. `timing` is the case's, at the rig's own period."""

    def __init__(self, episodes: Episodes, rig: Rig) -> None:
        full, model = episodes.full, episodes.reduced
        if full is None:
            raise InputError("sensors needs the case's mesh and noise. Pass a case, or a model that a study made.")
        require_fit(full, rig, np.zeros(full.case.parameters.count))
        names = full.output_names if model is None else model.outputs.names
        self.timing = timing_of(full, period=rig.info.get("period"))
        self._episodes, self._sensors, self._settings = episodes, rig.sensors, full.case.sensors
        self._entries, self._outputs = state_reader(full, rig), [names.index(name) for name in rig.sensors.outputs]
        self._reads_jumps = reads_jumps(rig, full.grid.dt) and not self.timing.lag

    def errors(self, generator: np.random.Generator) -> SensorErrors:
        """The noise, bias and drift of one episode."""
        return SensorErrors(self._sensors, self._settings, AS_STATED, int(generator.integers(2**62)))

    def __call__(self, system: Model, state: Array, mu: Array, u: Array, jump: Array, slope: Array) -> Array:
        """Without errors. u acted in the last step and began with `jump`, and `slope` is the actuator's."""
        model, change = self._episodes.reduced, jump if self._reads_jumps else slope
        values = self._entries(state if model is None else model.reconstruct(state, u, mu))
        if not self._outputs:
            return values
        if model is None:
            outputs = system.outputs(state, u, u - change)  # type: ignore[attr-defined]
        else:
            outputs = model.outputs(np.concatenate([model.measurement.augmented(mu), state, u]), change)
        return np.concatenate([values, outputs[self._outputs]])
