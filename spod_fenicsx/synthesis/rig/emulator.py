"""A fast stand-in for the family of plants: the filter's model, with its errors in the nearest recorded state.

A fit leaves errors that are small on the whole, and systematic in each regime. A law that was tuned without them would
rely on a phase or a growth rate that the plant does not have.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from spod_fenicsx.arrays import Array, joined, times
from spod_fenicsx.feedback.estimation.filter import Dynamics
from spod_fenicsx.synthesis.rig.batch import BatchDynamics
from spod_fenicsx.synthesis.rig.identification import CLOSE, FilterModel, ModelErrors


def _with_growth(plant: FilterModel, column: int) -> Dynamics:
    """With this entry of y times (s - rest) added to ds/dt."""
    hessians, offsets = plant.dynamics.hessians.copy(), np.hstack([-plant.target, np.eye(len(plant.target))])
    hessians[:, 1 + column] += offsets[: len(hessians)]
    hessians[:, :, 1 + column] += offsets[: len(hessians)]
    return replace(plant.dynamics, hessians=hessians)


class Emulator:
    """Its state is the `plant`'s y = [p, s]. It reads the bench's `places`, and after those the running cost.

    y[fineness] is the plant's fineness. y[growth] adds to the growth rate of every mode, and no filter knows of that.
    `states` (count, len(y)) are the recorded ones, in the order of time, and an *analogue* is an index into them.
    """

    def __init__(self, plant: FilterModel, errors: ModelErrors, places: list[int]) -> None:
        model, self.fineness = plant.model, plant.parameters - plant.hidden
        self.growth = self.fineness + 1  # where a filter has the actuator's gain
        self.plant, self.dynamics = plant, BatchDynamics.of(_with_growth(plant, self.growth))
        w, defects, misses = plant.defects()
        self.states, self._defects = w[:, 1 : -model.inputs], plant.dynamics.theta * plant.dynamics.dt * defects

        whole = block_diag(plant.embedding, np.eye(model.inputs))
        form, self._squares = 2 * whole.T @ model.cost @ whole, model.outputs.remainder(whole)
        rates = [np.diff(run.u, axis=0, prepend=run.u[:1]) / model.grid.dt for run in plant.recordings]
        costs = plant.of_steps([run.costs for run in plant.recordings])
        costs -= model.rate_weight * np.sum(plant.of_steps(rates) ** 2, axis=1)
        costs -= self._squares(w) if self._squares else 0.0
        closure = plant.closure(w, defects)[0]
        form += closure.hessians(closure.fit((costs - np.sum(w @ form * w, axis=1) / 2)[:, None], CLOSE))[0]
        sensing, spikes = plant.sensing(places)
        self._forms, self._spikes = np.concatenate([sensing, [form]]), np.pad(spikes, ((0, 1), (0, 0)))
        self._misses = np.column_stack([misses[:, places], costs - np.sum(w @ form * w, axis=1) / 2])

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

    def step(self, y: Array, change: Array, u: Array, analogues: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """As `Filter.ahead`, for a step that ends at these analogues."""
        change, resolvent, jacobian = self.dynamics.step(y, change, u)
        change += self._share(y, analogues - 1) * times(resolvent, self._defects[analogues])
        y = y.copy()
        y[:, self.plant.parameters :] += change
        return y, change, (resolvent, jacobian)

    def read(self, y: Array, u: Array, slope: Array, analogues: Array) -> tuple[Array, Array]:
        """The readings and the cost, while the control changes by `slope` a step, and their derivatives in (y, u)."""
        w = joined(y, u)
        slopes = np.tensordot(w, self._forms, (1, 2))
        values = times(slopes, w) / 2
        if self._squares:
            values[:, -1] += self._squares(w)
            slopes[:, -1] += self._squares.gradient(w)
        return values + slope @ self._spikes.T + self._share(y, analogues) * self._misses[analogues], slopes[..., 1:]

    def _share(self, y: Array, analogues: Array) -> Array:
        """Errors shrink towards rest."""
        return np.sqrt(np.minimum(1.0, (self.distance(y) + self._floor) / self._levels[analogues]))[:, None]
