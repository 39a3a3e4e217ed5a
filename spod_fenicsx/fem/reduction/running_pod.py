"""The reduced model built so far, which starts and preconditions the full-order optimiser."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.discretisation import Discretisation
from spod_fenicsx.fem.layout import Layout
from spod_fenicsx.fem.outputs import FullOutputs
from spod_fenicsx.fem.reduction.projection import orthonormalised, project_in
from spod_fenicsx.optimal.checkpoints import in_chunks, release
from spod_fenicsx.optimal.model import Expansion, Trajectory
from spod_fenicsx.reduced import ReducedModel

# Relative projection error of a trajectory above which its coarse model is rebuilt.
_MISFIT = 0.15
# The same for a finished trajectory, which has to serve as a start.
_NOVELTY = 0.02
# Weight of what was learnt before, at each rebuild.
_FADING = 0.7
_KEPT_STATES = 300
# The states of a run that a coarse model is fitted to.
_SAMPLED = 40


class ProjectedModel:
    """A reduced model at one mu, seen from the full state."""

    def __init__(self, reduced: ReducedModel, mu: Array, layout: Layout) -> None:
        self.system, self._sum = reduced.at(mu), layout.sum
        self._projector = reduced.projector
        self._offset = reduced.measurement.offset @ reduced.measurement.augmented(mu)

    def measure(self, y: Array) -> Array:
        if y.ndim == 1:
            return self._sum(self._projector @ y - self._offset)
        return self._sum(np.vstack([rows @ self._projector.T for rows in in_chunks(y)]) - self._offset)

    def measure_adjoint(self, weight: Array) -> Array:
        return weight @ self._projector

    def expand(self, z: Array, u: Array) -> Expansion:
        return self.system.expand(z, u)


class RunningPod:
    """A running POD of the states and adjoints that this model has seen, in memory that does not grow.

    Every snapshot counts with norm one, so that a state that decays or blows up shapes it evenly.
    """

    def __init__(self, model: Discretisation, outputs: FullOutputs) -> None:
        self.model = model
        self._outputs = outputs if outputs.are_weighed else None
        self.modes = int(np.clip(np.sqrt(model.whole.dofs) * 2, 1, 70))
        self.clear()

    def clear(self) -> None:
        self._directions = np.zeros((self.model.dofs, 0))
        self._weights = np.zeros(0)
        self._states = np.zeros((0, self.model.dofs))
        self._reduced: ReducedModel | None = None
        self._latest: list[Array] = []
        self._controls = np.zeros(0)

    def __bool__(self) -> bool:
        return bool(len(self._weights))

    def add(self, trajectory: Trajectory, mu: Array) -> None:
        states = self._snapshots(trajectory, mu, max(_SAMPLED, self.model.states_in_memory // 4))
        if self._misfit(states) > _NOVELTY:
            self.add_directions(states)
            self._remember(trajectory)
        self._controls = trajectory.controls

    def entries(self) -> dict[str, Array]:
        """What a file needs to `restore` this, in single precision and for any partition. Collective."""
        directions = self.model.layout.whole(self._directions)
        return {"pod_directions": directions.astype(np.float32), "pod_weights": self._weights}

    def restore(self, stored: Mapping[str, Array], trajectory: Trajectory, mu: Array) -> None:
        """Start from a stored run, and from the POD that its optimisation ended with if the file has that."""
        self.clear()
        if "pod_weights" in stored:
            directions = self.model.layout.part(stored["pod_directions"].astype(float))
            self._directions, self._weights = orthonormalised(self.model, directions), stored["pod_weights"]
            self._remember(trajectory)
        self.add(trajectory, mu)

    def _snapshots(self, trajectory: Trajectory, mu: Array, count: int) -> Array:
        """(dofs, between count and twice that, or all): evenly spaced states, less their lifting."""
        stride = max(1, len(trajectory.states) // count)
        states, controls = trajectory.states[::stride], trajectory.controls[stride - 1 :: stride]
        columns = self.model.homogeneous(states, controls, mu)
        release(trajectory.states)
        return columns

    def _remember(self, trajectory: Trajectory) -> None:
        if not self.model.assembler.is_quadratic:
            self._states = np.vstack([trajectory.states, self._states])[: max(_KEPT_STATES, len(trajectory.states))]

    def add_directions(self, columns: Array) -> None:
        """Merge columns (dofs, count) that meet the homogeneous boundary conditions."""
        weighted, total = self.model.mass @ columns, self.model.layout.sum
        norms = np.sqrt(total(np.einsum("ij,ij->j", columns, weighted)))
        keep = norms > 1e-8 * norms.max(initial=0.0)
        columns, weighted = columns[:, keep] / norms[keep], weighted[:, keep] / norms[keep]
        known = self._directions * self._weights
        cross = total(known.T @ weighted)
        energies, mixtures = np.linalg.eigh(
            np.block([[np.diag(self._weights**2), cross], [cross.T, total(columns.T @ weighted)]])
        )
        order = np.flatnonzero(energies > 1e-11 * energies.max(initial=0.0))[::-1][: 2 * self.modes]
        self._weights = np.sqrt(energies[order])
        self._directions = np.hstack([known, columns]) @ (mixtures[:, order] / self._weights)
        self._reduced = None

    def coarse_model(self, mu: Array, modes: int | None = None) -> ProjectedModel:
        if self._reduced is None:
            # The Gram matrix has cost the weakest directions some orthogonality.
            basis = orthonormalised(self.model, self.model.completed(self._directions[:, : self.modes]))
            self._reduced = project_in(np.float32, self.model, self._outputs, basis, self._states)
        reduced = self._reduced.truncated(min(modes or self.modes, self._reduced.modes))
        return ProjectedModel(replace(reduced, typical_controls=self._controls), mu, self.model.layout)

    def coarse_model_near(self, trajectory: Trajectory, multipliers: Array | None, mu: Array) -> ProjectedModel:
        """A coarse model whose basis holds the trajectory, its adjoints, and how both changed since the last call.

        The changes are linear responses to the control, and the curvature of the cost consists of those.
        """
        groups = [self._snapshots(trajectory, mu, _SAMPLED)]
        if multipliers is not None:
            groups.append(multipliers[:: max(1, len(multipliers) // _SAMPLED)].T.copy())
            release(multipliers)
        pairs = zip(groups, self._latest, strict=False) if multipliers is not None else ()
        sampled = np.hstack([*groups, *(now - then for now, then in pairs if now.shape == then.shape)])
        self._latest = groups
        if self._misfit(sampled) > _MISFIT:
            self._remember(trajectory)
            self._weights = self._weights * _FADING
            self.add_directions(sampled)
        return self.coarse_model(mu)

    def _misfit(self, columns: Array) -> float:
        weighted, total = self.model.mass @ columns, self.model.layout.sum
        energies = total(np.einsum("ij,ij->j", columns, weighted))
        captured = np.sum(total(self._directions[:, : self.modes].T @ weighted) ** 2, axis=0)
        seen = energies > 1e-16 * energies.max()
        return float(np.sqrt(max(0.0, 1 - np.mean(captured[seen] / energies[seen])))) if seen.any() else 0.0
