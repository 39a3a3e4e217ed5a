"""Closed loops that leave the basis, to be added to it.

A basis of optimal runs does not know what other controls do, and the reduced optimum exploits that.
"""

import time
from collections.abc import Sequence

import numpy as np

from spod_fenicsx.case.sampling import draw_within_reach
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.optimal import Trajectory
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.study.closed_loop import attempt, controller_law
from spod_fenicsx.study.samples import Sample, read_trajectory, write_sample
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import key_of

# A run has left the basis at this multiple of the projection error in training.
_ESCAPE = 2.0


def escaping_samples(
    context: Context, model: ReducedModel, training: Sequence[Sample], indices: Sequence[int]
) -> list[Sample]:
    """Of receding-horizon runs on the full model, one for each index, those whose projection error is too large."""
    case, full = context.case, context.full
    basis = key_of([sample.path.name for sample in training], case.basis)

    def try_sample(index: int) -> Sample | None:
        # These indices are the widened ones; the design samples proper come first in the stream.
        mu = draw_within_reach(case, "design", 4 * (10**6 + index) + 1)
        name = f"enrich-{index:04d}"
        sample = Sample(name, mu, context.folder.snapshots / f"{name}-{key_of(basis, mu)}.npz")
        run: Trajectory | None = context.read_for_group(sample.path, read_trajectory)
        if run is None:
            started = time.perf_counter()
            if (run := attempt(full, model, mu, controller_law(full, Planner.receding(model), mu))) is None:
                return None
            write_sample(context, sample, run, 0, time.perf_counter() - started)
        snapshots = full.homogeneous(run.states, run.controls, mu)
        outside = snapshots - model.basis @ (model.projector @ snapshots)
        limit = (_ESCAPE * model.provenance["training_error"][-1]) ** 2 * np.vdot(snapshots, full.mass @ snapshots)
        return sample if np.vdot(outside, full.mass @ outside) > limit else None

    tried = context.workers.map(try_sample, indices, "Closed loops to enrich the basis")
    escaping = [sample for sample in tried if sample is not None]
    if tried:
        context.workers.say(
            "%d of %d closed loops stayed finite but left the basis; adding them", len(escaping), len(tried)
        )
    return escaping
