"""Stage 2: the statistical POD basis and the reduced model."""

import platform
from collections.abc import Sequence
from dataclasses import replace
from importlib import metadata

import numpy as np

from spod_fenicsx import __version__
from spod_fenicsx.arrays import Array
from spod_fenicsx.basis import assess_risk, pod, projection_error
from spod_fenicsx.case import dump_case
from spod_fenicsx.fem.reduction.projection import admissible_basis, project
from spod_fenicsx.parallel import on_root, together
from spod_fenicsx.reduced import ReducedModel, load_model
from spod_fenicsx.study.enrichment import escaping_samples
from spod_fenicsx.study.samples import Sample
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import key_of

# States that DEIM sees, in all.
_INTERPOLATION_STATES = 1500


def make_model(context: Context, samples: Sequence[Sample]) -> ReducedModel:
    case, feedback = context.case, context.case.feedback
    enrichment = feedback.enrich and (feedback.enrich, feedback.reach, case.parameters, case.sampling.seed)
    key = key_of([sample.path.name for sample in samples], case.basis, enrichment)
    stored = context.read_for_all(context.folder.model, load_model)
    if stored is not None and stored.provenance.get("key") == key:
        return stored
    added: list[Sample] = []
    model = _reduce(context, samples, added, key)
    # The second half runs on the mended model, and finds what that one exploits.
    half = (feedback.enrich + 1) // 2
    for indices in (range(half), range(half, feedback.enrich)):
        if escaping := escaping_samples(context, model, [*samples, *added], indices):
            added += escaping
            model = _reduce(context, samples, added, key)
    on_root(context.workers.world, lambda: model.save(context.folder.model))
    context.workers.say(
        "Reduced model: %d modes, projection error %.1e in training",
        model.modes,
        model.provenance["training_error"][-1],
    )
    return model


def share_of_snapshots(context: Context, samples: Sequence[Sample]) -> list[tuple[int, Array]]:
    """This rank's samples, as (index, homogeneous snapshots (dofs, times)). No rank reads another's."""
    world, full = context.workers.world, context.full
    full.lifting  # noqa: B018  (collective, so it cannot wait until only some ranks need it)
    share = []
    with together(world):
        for index in range(world.rank, len(samples), world.size):
            run = samples[index].trajectory()
            share.append((index, full.homogeneous(run.states, run.controls, samples[index].mu)))
    return share


def side_by_side(context: Context, share: Sequence[tuple[int, Array]]) -> Array:
    return np.hstack([np.zeros((context.full.dofs, 0)), *(columns for _, columns in share)])


def _reduce(context: Context, samples: Sequence[Sample], added: Sequence[Sample], key: str) -> ReducedModel:
    case, full, world = context.case, context.full, context.workers.world
    everything = [*samples, *added]
    share = share_of_snapshots(context, everything)
    snapshots = side_by_side(context, share)
    result = pod(snapshots, full.mass, world, size=case.basis.size, tolerance=case.basis.tolerance)
    error = projection_error(snapshots, result.modes, full.mass, world)
    del snapshots
    risk = assess_risk([item for item in share if item[0] < len(samples)], full.mass, world, result.modes)
    del share

    stride = -(-len(everything) * (full.grid.steps + 1) // _INTERPOLATION_STATES)
    peak, controls, states = 0.0, np.zeros((full.grid.steps, full.bounds.inputs)), [np.zeros((0, full.dofs))]
    with together(world):
        for index in range(world.rank, len(everything), world.size):
            run = everything[index].trajectory()
            peak = max(peak, float(run.running_cost.max()))
            controls += run.controls * (index < len(samples)) / len(samples)
            states.append(run.states[index % stride :: stride].copy())
    quadratic = full.assembler.is_quadratic
    seen = None if quadratic else np.vstack(world.allgather(np.vstack(states)))
    model = project(full, world.bcast(admissible_basis(full, result.modes)), states=seen)
    provenance = {
        "key": key,
        "case": dump_case(case),
        "versions": _versions(),
        "samples": len(samples),
        "added_samples": len(added),
        "snapshots": len(everything) * (full.grid.steps + 1),
        "peak_running_cost": world.allreduce(peak, op=max),
        "training_error": error.tolist(),
        "risk": risk.as_dict(),
    }
    return replace(
        model,
        singular_values=result.singular_values,
        typical_controls=world.allreduce(controls),
        initial_state=full.initial_state(),
        provenance={**model.provenance, **provenance},
    )


def _versions() -> dict[str, str]:
    import dolfinx
    from petsc4py import PETSc

    return {
        "spod_fenicsx": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        **{name: metadata.version(name) for name in ("numpy", "scipy")},
    }
