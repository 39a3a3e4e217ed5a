"""A plant's runs in the reduced model's terms, whatever its mesh."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import Case
from spod_fenicsx.case.expression import Expression
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.points import state_weights
from spod_fenicsx.loop.stepping import SideBySide
from spod_fenicsx.loop.trials import Run
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import held_control
from spod_fenicsx.study.following import Remainders
from spod_fenicsx.synthesis.rig.bench import Recording, SlowDisturbance

# A disturbance that forgets its past sooner than this share of a horizon is left to the filter's process covariance.
_SHORTEST = 0.05


def slow_disturbances(case: Case) -> list[SlowDisturbance]:
    """The rig is not told a signal, so that counts as a random process of its size, which lasts a horizon."""
    horizon, found = case.time.end, []
    for column, entry in enumerate(entry for entry in case.disturbance if not entry.white):
        deviation, time = entry.deviation, entry.correlation_time or 0.0
        if entry.signal is not None:
            signal = Expression(entry.signal, ("t",))
            deviation, time = max(abs(float(signal(t=t))) for t in np.linspace(0, 3 * horizon, 301)), horizon
        if deviation and time >= _SHORTEST * horizon:
            found.append(SlowDisturbance(column, deviation, time))
    return found


class Recorder:
    """For the `plant`, of which it reads the model's entries `candidates`. Collective within the plant's ranks.

    If the model was built on another plant, `own` is the recorder of that one. The states are then interpolated, and
    shifted so that both plants have the same steady state: a law is to hold each at its own.
    """

    def __init__(self, plant: FullModel, model: ReducedModel, candidates: Array, own: "Recorder | None" = None) -> None:
        self.plant, self._model, self._finer = plant, model, own is not None
        self.side_by_side = SideBySide(plant, held_control(model))
        weights = sparse.eye_array(len(model.basis), format="csr")
        if own is not None:
            weights = state_weights(plant.whole.layout, model.coordinates, model.components)[0]
        self._projector = plant.layout.share(weights.T @ model.projector.T)
        self._entries = np.unique(weights[candidates].indices)
        self._weights = weights[candidates][:, self._entries]
        self._offset, mu = model.measurement.offset.copy(), np.zeros(plant.case.parameters.count)
        self._steady = self._steady_state(mu) if plant.case.sensors.exist else None
        if own is not None and self._steady is not None and own._steady is not None:
            self._offset[:, 0] += self.measure(self._steady, mu) - own.measure(own._steady, mu)
        self._remainders = Remainders(plant, (own or self).plant, model, weights, self._steady)

    def _steady_state(self, mu: Array) -> Array | None:
        """The state under the control that the basis was built around, if there is one."""
        with suppress(NumericalError):
            return self.plant.steady_state(mu, held_control(self._model))
        return None

    def measure(self, states: Array, mu: Array) -> Array:
        """z of one state, or of rows of them."""
        given = np.insert(mu[..., : self._model.parameters], 0, 1.0, axis=-1)
        return self.plant.layout.sum(states @ self._projector) - given @ self._offset.T

    def __call__(self, run: Run) -> list[Recording]:
        """Of a finished run, all but the horizon after a kick. The basis does not hold that, and a fit would take it
        for the dynamics. The rest shows whether the loop has recovered."""
        trial = run.trial
        if run.status != "finished":
            return []
        kick, steps = trial.legs[0][1], trial.steps
        spans = [(0, kick), (kick + self._model.grid.steps, steps)] if trial.kicked else [(0, steps)]
        return [self._part(run, first, last) for first, last in spans if first < last]

    def _part(self, run: Run, first: int, last: int) -> Recording:
        path, steps, times = run.trajectory, slice(first, last), slice(first, last + 1)
        states, mus = path.states[times], run.parameters(self._model.parameters)[times]
        entries = self.plant.layout.entries(states, self._entries) @ self._weights.T
        readings = np.hstack([entries, self._outputs(run, first, last)]).astype(np.float32)
        d = None if run.d is None else run.d[steps, [slow.column for slow in slow_disturbances(self.plant.case)]]
        x = np.hstack([mus, self.measure(states, mus)])
        recording = Recording(x, path.controls[steps], readings, self._finer, d, path.running_cost[steps])
        if not self.plant.case.sensors.exist:  # only a rig's basis follows its runs
            return recording
        return replace(recording, remainder=self._remainders(states, recording))

    def _outputs(self, run: Run, start: int, end: int) -> Array:
        """As sensors read them: once the spike from the control's last jump is over."""
        plant, path = self.plant, run.trajectory
        if not (read := [plant.output_names.index(name) for name in plant.case.sensors.read_outputs]):
            return np.zeros((end + 1 - start, 0))
        controls, rows = np.insert(path.controls, 0, 0.0, axis=0), []
        for first, last, mu in run.trial.legs:
            system, steps = plant.at(mu), range(max(start, first + (first > 0)), min(last, end) + 1)
            rows += [system.outputs(path.states[k], controls[k], controls[k]) for k in steps]
        return np.array(rows)[:, read]
