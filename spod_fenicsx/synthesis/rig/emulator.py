"""A fast stand-in for the family of plants: a fitted model, which also errs as it did in the nearest recorded state.

A regression leaves errors that are small on the whole and systematic in each regime. A law that was tuned without
them would rely on a phase or a growth rate that the plant does not have.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from spod_fenicsx.arrays import Array, joined, times
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.synthesis.rig.batch import BatchDynamics
from spod_fenicsx.synthesis.rig.bench import Bench, Recording
from spod_fenicsx.synthesis.rig.identification import FilterModel

_MODES = 60


class Emulator:
    """Its state is y = [p, s], as in `FilterModel`. It reads the bench's `places`, and after those the running cost.

    `states` (count, len(y)) are the recorded ones, in the order of time, and an *analogue* is an index into them.
    """

    def __init__(
        self,
        model: ReducedModel,
        bench: Bench,
        target: Array,
        recordings: Sequence[Recording],
        places: list[int],
        ridge: float,
        stretch: float = 0.0,
    ) -> None:
        pool = len(bench.candidates)
        entries = bench.candidates[[place for place in places if place < pool]]
        outputs = [bench.settings.read_outputs[place - pool] for place in places if place >= pool]
        runs = [replace(run, readings=np.column_stack([run.readings[:, places], _costs(model, run)])) for run in recordings]
        plain = FilterModel.compressed(model, entries, outputs, target, runs, _MODES, 0, len(bench.disturbances))
        whole = block_diag(plain.embedding, np.eye(model.inputs))
        squares = model.outputs.remainder(whole)
        for run in plain.recordings if squares else ():
            run.readings[1:, -1] -= squares(joined(run.x[1:], run.u))
        self.plant = plant = (
            replace(
                plain,
                rows=np.pad(plain.rows, ((0, 1), (0, 0), (0, 0))),
                forms=np.concatenate([plain.forms, [whole.T @ model.cost @ whole]]),
                feedthrough=np.pad(plain.feedthrough, ((0, 1), (0, 0))),
            )
            .corrected(ridge, int(stretch * model.grid.steps))
            .converged()
        )
        self._dynamics = BatchDynamics.of(plant.dynamics)
        self._forms, self._spikes = plant.sensing(range(len(places) + 1))
        w, defects, self._misses = plant.defects()
        self._squares = squares
        self._defects = plant.dynamics.theta * plant.dynamics.dt * defects
        self.states, self.controls = w[:, 1 : -model.inputs], w[:, -model.inputs :]
        self.fineness = plant.parameters - plant.hidden
        errors = plant.errors()
        self._activity, self._floor = errors.activity, errors.floor
        self._levels = self.distance(self.states) + self._floor
        self.farthest = float(self._levels.max())
        self._keys = self._key(self.states[:-1])
        self._lengths = np.sum(self._keys**2, axis=1) / 2

    def distance(self, y: Array) -> Array:
        """The squared distance from rest, as a share of its mean in the recordings."""
        return np.sum((joined(y) @ self._activity.T) ** 2, axis=-1)

    def analogues(self, y: Array) -> Array:
        """The recorded states that are nearest to rows of y, on the same mesh."""
        return np.argmin(self._lengths - self._key(y) @ self._keys.T, axis=1)

    def _key(self, y: Array) -> Array:
        finer = np.sqrt(self.farthest) * (y[:, self.fineness] > 0)
        return np.column_stack([joined(y) @ self._activity.T, finer]).astype(np.float32)

    def step(self, y: Array, change: Array, u: Array, analogues: Array) -> tuple[Array, Array, Array, Array]:
        """y and the change of s after a step that ends at these analogues, and that step's M and dt df/dw."""
        change, resolvent, jacobian = self._dynamics.step(y, change, u)
        change += self._share(y, analogues - 1) * times(resolvent, self._defects[analogues])
        y = y.copy()
        y[:, self.plant.parameters :] += change
        return y, change, resolvent, jacobian

    def read(self, y: Array, u: Array, slope: Array, analogues: Array) -> tuple[Array, Array]:
        """The readings and the cost, while the control changes by `slope` a step, and their derivatives in (y, u)."""
        w = joined(y, u)
        slopes = (w @ self._forms).transpose(1, 0, 2)
        values = times(slopes, w) / 2 + slope @ self._spikes.T + self._share(y, analogues) * self._misses[analogues]
        if self._squares:
            values[:, -1] += self._squares(w)
            slopes[:, -1] += self._squares.gradient(w)
        return values, slopes[..., 1:]

    def _share(self, y: Array, analogues: Array) -> Array:
        """Errors shrink towards rest."""
        return np.sqrt(np.minimum(1.0, (self.distance(y) + self._floor) / self._levels[analogues]))[:, None]


def _costs(model: ReducedModel, run: Recording) -> Array:
    """(steps + 1,): the running cost in each state, without that of the control's rate."""
    rates = np.diff(run.u, axis=0, prepend=run.u[:1]) / model.grid.dt
    return np.insert(run.costs - model.rate_weight * np.sum(rates**2, axis=1), 0, 0.0)
