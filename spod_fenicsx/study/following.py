"""A basis that follows a rig's runs: the study's modes, and the leading ones of what the runs have outside those.

A rig takes the plant where no optimal run has been, such as to a weak orbit of another shape.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array, joined
from spod_fenicsx.basis import pod
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.reduction.projection import admissible_basis, orthonormalised, project
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import held_control
from spod_fenicsx.stack import MPI
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.synthesis.rig.bench import Recording, Remainder
from spod_fenicsx.synthesis.rig.closure import weights_of

# The most modes that are added, and that a single run keeps of its remainder.
_ADDED = 60
# A direction is not worth a mode if it holds less than this share of the runs' distance from rest.
_FAINT = 1e-3
# Every rank holds the remainders of some sixty runs, which take 0.6 GB on a mesh of this size.
_MOST_DOFS = 40_000


class Remainders:
    """Finds what the `model` lacks of a plant's states, beyond what it lacks of the `steady` one.

    `weights` interpolate those onto the mesh of `own`, on which the model was built. Collective within the plant.
    """

    def __init__(
        self, plant: FullModel, own: FullModel, model: ReducedModel, weights: sparse.csr_array, steady: Array | None
    ) -> None:
        self._layout, self._mass, self._model, self._weights = plant.layout, own.whole.mass, model, weights
        self._at_rest = np.zeros((1, len(model.basis)))
        if steady is not None:
            self._at_rest = self._outside(steady[None], np.zeros((1, model.parameters)), held_control(model)[None])

    def __call__(self, states: Array, recording: Recording) -> Remainder:
        """At a low rank, in which each time counts alike, since a run may end far quieter than it began."""
        if len(self._model.basis) > _MOST_DOFS:
            return Remainder()
        rows = self._outside(states, recording.x[:, : self._model.parameters], recording.controls_at_states)
        gram = rows @ (self._mass @ rows.T)
        norms = np.sqrt(np.abs(gram.diagonal()))[:, None] + 1e-100
        mixtures = np.linalg.eigh(gram / norms / norms.T)[1][:, -_ADDED:]
        return Remainder(norms * mixtures, (rows.T @ (mixtures / norms)).astype(np.float32))

    def _outside(self, states: Array, mus: Array, controls: Array) -> Array:
        model, rows = self._model, (self._weights @ self._layout.whole(states.T)).T
        rows -= joined(mus, controls) @ model.lifting.T
        rows -= (rows @ model.projector.T) @ model.basis.T + self._at_rest
        return rows


def followed(
    context: Context, model: ReducedModel, runs: Sequence[Recording], target: Array
) -> tuple[ReducedModel, list[Recording]]:
    """The study's `model` with the added modes, and the runs in its coordinates. Collective.

    Distances count from `target`, which gives z from [1, mu]. The runs keep no more of their remainders than those
    modes hold, so that memory does not grow from round to round.
    """
    full, layout, split = context.full, context.full.layout, model.parameters
    if len(model.basis) > _MOST_DOFS:
        return model, list(runs)
    runs = [replace(run, x=run.x[:, : split + model.modes]) for run in runs]
    modes = context.workers.on_root(_leading, context.whole, model, runs, target)
    if not modes.size:
        return model, runs
    full.forget()
    own, added = layout.part(model.basis), admissible_basis(full, layout.part(modes))
    added = orthonormalised(full, added - own @ layout.sum(own.T @ (full.mass @ added)))
    basis = context.workers.world.bcast(layout.whole(np.hstack([own, added])))
    wide = project(full, layout.part(basis), states=None if full.assembler.is_quadratic else _states(model, runs))
    receptive = [[*row, *[0.0] * modes.shape[1]] for row in model.provenance.get("receptive", [])]
    wide = replace(wide, provenance={**model.provenance, "receptive": receptive})
    shapes, projector, shares = (
        basis[:, model.modes :],
        wide.projector[model.modes :],
        wide.control_shares[model.modes :],
    )

    def widened(run: Recording) -> Recording:
        amplitudes = run.remainder.amplitudes @ (projector @ run.remainder.shapes).T
        x = np.hstack([run.x, amplitudes + run.controls_at_states @ shares.T])
        return replace(run, x=x, remainder=Remainder(amplitudes, shapes))

    return wide, [widened(run) for run in runs]


def _leading(full: FullModel, model: ReducedModel, runs: Sequence[Recording], target: Array) -> Array:
    """(dofs, count): the POD of the remainders on the model's own mesh, where a quiet state counts like a wild one."""
    split, runs = model.parameters, [run for run in runs if not run.finer]
    offsets = np.vstack([run.x[:, split:] - joined(run.x[:, :split]) @ target.T for run in runs])
    weights = weights_of(offsets)
    # The runs of earlier rounds share their shapes.
    groups: dict[int, tuple[Array, list[Array]]] = {}
    for run, part in zip(runs, np.split(weights, np.cumsum([len(run.x) for run in runs[:-1]])), strict=True):
        _, rows = groups.setdefault(id(run.remainder.shapes), (run.remainder.shapes, []))
        rows.append(part * run.remainder.amplitudes)
    columns = np.hstack([shapes @ np.linalg.qr(np.vstack(rows), "r").T for shapes, rows in groups.values()])
    columns -= model.basis @ (model.projector @ columns)
    least = _FAINT * np.linalg.norm(weights * offsets)
    if not np.linalg.norm(full.norms(columns)) > least:
        return columns[:, :0]
    found = pod(columns, full.mass, MPI.COMM_SELF, size=_ADDED, at_most=True)
    return found.modes[:, found.singular_values[: found.modes.shape[1]] > least]


def _states(model: ReducedModel, runs: Sequence[Recording]) -> Array:
    """(count, dofs): a few of each run's, for a term that is interpolated."""
    split, rows = model.parameters, []
    for run in runs:
        times = slice(None, None, 1 + len(run.x) // 8)
        given = joined(run.x[times, :split], run.controls_at_states[times])
        outside = run.remainder.amplitudes[times] @ run.remainder.shapes.T
        rows.append(given @ model.lifting.T + run.x[times, split:] @ model.basis.T + outside)
    return np.vstack(rows)
