"""Stage 2: the statistical POD basis and the reduced model."""

import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from spod_fenicsx import __version__
from spod_fenicsx.arrays import Array
from spod_fenicsx.basis import Pod, assess_risk, pod, projection_error
from spod_fenicsx.case import dump_case
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.reduction.projection import admissible_basis, project
from spod_fenicsx.loop.trials import Run
from spod_fenicsx.parallel import on_root, together
from spod_fenicsx.reduced import ReducedModel, load_model
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import read_arrays
from spod_fenicsx.study.enrichment import LOOPS_PER_ROUND, enrich, run_of
from spod_fenicsx.study.neighbourhood import Neighbourhood, neighbourhood, towards_unit_norm
from spod_fenicsx.study.samples import Sample
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import intact
from spod_fenicsx.study.workspace.trajectory_files import read_summary

# States that DEIM sees, in all.
_INTERPOLATION_STATES = 1500
_SNAPSHOTS_PER_RUN = 110
# Snapshots beyond this size are spread over the ranks.
_ONE_RANK_BYTES = 2e9
# The relative projection error below which more modes would not help.
_ENOUGH = 1e-3
# The share of the modes that may go to adjoint eigenmodes, and the error to which those are held.
_RECEPTIVE_SHARE, _RECEPTIVE_ERROR = 0.15, 0.05


def make_model(context: Context, samples: Sequence[Sample]) -> ReducedModel:
    key = context.keys.of("model", [sample.path.name for sample in samples], *context.full.scales.identity)
    stored = context.read_for_all(context.folder.model, load_model)
    if stored is not None and stored.provenance.get("key") == key:
        runs = [context.folder.snapshots / name for name in stored.provenance["files"][len(samples) :]]
        if context.workers.on_root(lambda: all(intact(path, read_summary) for path in runs)):  # designs learn from them
            return stored
    contents = _Contents(list(samples), context.case.basis.size)
    model = _enriched(context, contents) if context.case.feedback.enrich else _reduce(context, contents)
    columns = len(contents.samples) * (context.full.grid.steps + 1)
    about = _over_runs(context, columns, partial(_assess, context, contents, model))
    context.workers.on_root(
        replace(model, provenance={**model.provenance, **about, "key": key}).save, context.folder.model
    )
    # Go on as a resumed study would: even the order of an array in memory changes how its products round.
    model = context.workers.on_root(load_model, context.folder.model)
    error = model.provenance["training_error"][-1]
    context.workers.say("Reduced model: %d modes, projection error %.1e in training", model.modes, error)
    return model


@dataclass
class _Contents:
    """What a basis is made of: optima, closed loops, and the steady state's neighbourhood."""

    samples: list[Sample]
    size: int | None
    loops: list[Path] = field(default_factory=list)
    around: Neighbourhood | None = None
    note: str = ""
    # The answers to "enough samples?" and "enough modes?" on which the rounds of closed loops have ended.
    verdicts: dict[str, Any] = field(default_factory=dict)

    @property
    def paths(self) -> list[Path]:
        return [*(sample.path for sample in self.samples), *self.loops]


def _enriched(context: Context, contents: _Contents) -> ReducedModel:
    """Rounds of closed loops, with more samples and modes while they are lacking and the budget allows."""
    case, budget, failed = context.case, context.case.budget, 0
    contents.around = neighbourhood(context, contents.samples)
    model, earlier = _reduce(context, contents), None
    for number, first in enumerate(range(0, case.feedback.enrich, LOOPS_PER_ROUND)):
        loops = min(LOOPS_PER_ROUND, case.feedback.enrich - first)
        room = (budget.samples or 0) - len(contents.samples) if case.sampling.control == "optimal" else 0
        found = enrich(context, model, contents.samples, number, loops, max(0, min(2, room)), failed)
        context.workers.say("With %d samples and %d modes, %s", len(contents.samples), model.modes, found)
        contents.samples += found.optima
        contents.loops += found.loops
        failed += is_unstable(model) and not any(found.settled)
        enough, earlier = found.is_enough(earlier), found
        if contents.size and _is_short_of_modes(model) and not enough:
            contents.size = max(contents.size, min(budget.modes or 0, round(1.25 * contents.size)))
        model = _reduce(context, contents)
        contents.verdicts = _verdicts(enough, _is_short_of_modes(model))
        if enough:
            contents.note = f"The study stopped adding samples and modes once {found}."
            return model
        if found.is_hopeless:
            contents.note = f"The study gave up adding samples and modes, since {found}."
            return model
    contents.note = f"At the end of the budget, {found}. To go on, raise feedback.enrich and the keys of [budget]."
    return model


def _is_short_of_modes(model: ReducedModel) -> bool:
    return bool(model.provenance["discarded_share"] > _ENOUGH**2)


def _verdicts(enough: bool, short_of_modes: bool) -> dict[str, Any]:
    """In the place of the risk's, which judges by projection errors. The study goes by closed loops."""
    if enough:
        samples = "Closed loops on new samples settled, and further rounds had little to gain."
        modes = "Those closed loops needed no more modes than the basis has."
    else:
        samples = "Closed loops on new samples had not settled, or were still improving, when the rounds ended."
        modes = f"The basis misses {'more' if short_of_modes else 'less'} than {_ENOUGH:.1%} of the snapshots."
    return {
        "enough_samples": enough,
        "samples_reason": samples,
        "enough_modes": enough or not short_of_modes,
        "modes_reason": modes,
    }


def share_of_snapshots(
    context: Context, samples: Sequence[Sample], comm: MPI.Intracomm | None = None
) -> list[tuple[int, Array]]:
    """This rank's samples, as (index, homogeneous snapshots (dofs, times)). No rank of comm reads another's."""
    world, full = comm or context.workers.world, context.whole
    share = []
    with together(world):
        for index in range(world.rank, len(samples), world.size):
            run = samples[index].trajectory()
            share.append((index, full.homogeneous(run.states, run.controls, samples[index].mu)))
    return share


def side_by_side(context: Context, share: Sequence[tuple[int, Array]]) -> Array:
    return np.hstack([np.zeros((context.whole.dofs, 0)), *(columns for _, columns in share)])


def _over_runs[R](context: Context, columns: int, work: Callable[[MPI.Intracomm], R]) -> R:
    """`work(comm)` spreads so many snapshots over the ranks of comm, and gives all of them the same result.

    Sums over ranks round differently on each number of them. So one rank does it all, unless memory forbids.
    """
    world = context.workers.world
    if 8 * context.whole.dofs * columns > _ONE_RANK_BYTES:
        return work(world)
    return on_root(world, lambda: work(MPI.COMM_SELF))


@dataclass(frozen=True)
class _Decomposition:
    """The POD of some runs, their mean optimal controls, the states that DEIM sees, and figures for the provenance."""

    pod: Pod
    controls: Array
    states: Array | None
    figures: dict[str, Any]


def _decompose(context: Context, contents: _Contents, comm: MPI.Intracomm) -> _Decomposition:
    case, full, paths = context.case, context.whole, contents.paths
    stride = -(-len(paths) * (full.grid.steps + 1) // _INTERPOLATION_STATES)
    figures, columns, states = np.zeros((len(paths), 3)), [np.zeros((full.dofs, 0))], [np.zeros((0, full.dofs))]
    controls, squares = np.zeros((2, full.grid.steps, full.bounds.inputs))
    with together(comm):
        for index in range(comm.rank, len(paths), comm.size):
            run = run_of(read_arrays(paths[index], "trajectory"))
            path, snapshots = run.trajectory, run.snapshots(full)
            norms = full.norms(snapshots)
            square = np.mean(full.scales.variation(path.states) ** 2, axis=1).max()
            figures[index] = np.abs(path.running_cost).max(initial=0), norms.max(), square
            if index < len(contents.samples):
                controls += path.controls / len(contents.samples)
                squares += path.controls**2 / len(contents.samples)
            columns.append(snapshots if contents.around is None else _weighed(full, snapshots, run))
            if not full.assembler.is_quadratic:
                states.append(path.states[index % stride :: stride].copy())
    figures = comm.allreduce(figures)
    # The case's own samples set the scale of kicks and noise, whatever the range that the others cover.
    norm, square = figures[: case.sampling.count, 1:].mean(axis=0)
    if contents.around is not None:
        columns.append(contents.around.directions[:, comm.rank :: comm.size])
    snapshots = np.hstack(columns)
    del columns
    snapshots *= 1.0 if contents.around is None else norm
    own_size = contents.size == case.basis.size == case.budget.modes
    result = pod(snapshots, full.mass, comm, size=contents.size, tolerance=case.basis.tolerance, at_most=not own_size)
    about = {
        "snapshots": comm.allreduce(snapshots.shape[1]),
        "discarded_share": result.discarded_share,
        "peak_running_cost": float(figures[: len(contents.samples), 0].max()),
        "snapshot_norm": float(norm),
        "control_rms": np.sqrt(comm.allreduce(squares).mean(axis=0)).tolist(),
        "state_rms": float(np.sqrt(square)),
    }
    seen = None if full.assembler.is_quadratic else np.vstack(comm.allgather(np.vstack(states)))
    return _Decomposition(result, comm.allreduce(controls), seen, about)


def _reduce(context: Context, contents: _Contents) -> ReducedModel:
    full, world = context.whole, context.workers.world
    each = full.grid.steps + 1 if contents.around is None else _SNAPSHOTS_PER_RUN
    found = _over_runs(context, each * len(contents.paths), lambda comm: _decompose(context, contents, comm))
    result = found.pod
    part, layout = context.full, context.full.layout
    part.forget()
    modes = result.modes if contents.around is None else _holding(full, result.modes, contents.around.receptive)
    basis = world.bcast(layout.whole(admissible_basis(part, layout.part(modes))))
    model = project(part, layout.part(basis), states=found.states)
    names = [path.name for path in contents.paths]
    provenance = {"key": context.run_keys.of("model", names, contents.size, *full.scales.identity), **found.figures}
    if full.scales.identity:
        provenance |= _scales(part)
    if contents.around is not None and len(contents.around.steady):
        if len(contents.around.eigenvalues):
            provenance["eigenvalues"] = [[value.real, value.imag] for value in contents.around.eigenvalues]
        provenance["receptive"] = (model.projector @ contents.around.receptive).T.tolist()
        provenance["steady"] = {
            "z": (
                model.projector @ (contents.around.steady + full.lifting[:, -model.inputs :] @ contents.around.control)
            ).tolist(),
            "u": contents.around.control.tolist(),
        }
    return replace(
        model,
        singular_values=result.singular_values,
        typical_controls=found.controls,
        initial_state=layout.whole(part.initial_state()),
        provenance={**model.provenance, **provenance},
    )


def _scales(full: FullModel) -> dict[str, Any]:
    """The fields' sizes, and what their levels add to each output, such as a hydrostatic pressure. Collective."""
    levels, rest = full.scales.levels[full.layout.components], np.zeros(full.bounds.inputs)
    added = full.at().outputs(levels, rest, rest) - full.at().outputs(0 * levels, rest, rest)
    output_levels = dict(zip(full.output_names, added.tolist(), strict=True))
    return {"component_sizes": full.scales.sizes.tolist(), "output_levels": output_levels}


def _holding(full: FullModel, modes: Array, adjoints: Array) -> Array:
    """The modes, of which the last give way to what the others lack of the adjoint eigenmodes.

    Runs hold little energy there. But tested with its adjoint, a mode of the reduced model grows and answers the
    control exactly as the full model's does: Barbagallo, Sipp and Schmid, J. Fluid Mech. 641 (2009).
    """
    size = modes.shape[1]
    for count in range(int(_RECEPTIVE_SHARE * size) + 1):
        kept = modes[:, : size - count]
        lacking = adjoints - kept @ (kept.T @ (full.mass @ adjoints))
        energies, mixtures = np.linalg.eigh(lacking.T @ (full.mass @ lacking))
        large = np.flatnonzero(energies > _RECEPTIVE_ERROR**2)[::-1]
        if len(large) <= count:
            break
    return np.hstack([kept, lacking @ mixtures[:, large[:count]] / np.sqrt(energies[large[:count]])])


def _weighed(full: FullModel, snapshots: Array, run: Run) -> Array:
    """Towards unit norm, and thinned so that every run weighs the same. One that ran away counts until it did."""
    if run.status != "finished":
        norms = np.linalg.norm(snapshots / full.scales.sizes[full.layout.components, None], axis=0)
        sound = np.maximum.accumulate(norms) <= 3 * norms[: 1 + full.grid.steps // 4].max()
        snapshots = snapshots[:, sound]
    stride = -(-snapshots.shape[1] // _SNAPSHOTS_PER_RUN)
    # The first steps change fastest, so they all stay.
    kept = np.union1d(np.arange(min(4, snapshots.shape[1])), np.arange(0, snapshots.shape[1], stride))
    return towards_unit_norm(full, snapshots[:, kept])


def _assess(context: Context, contents: _Contents, model: ReducedModel, comm: MPI.Intracomm) -> dict[str, Any]:
    """The final basis's errors on the optima, and what went into it."""
    full, share = context.whole, share_of_snapshots(context, contents.samples, comm)
    error = projection_error(side_by_side(context, share), model.basis, full.mass, comm)
    return {
        "case": dump_case(context.case),
        "versions": _versions(),
        "samples": len(contents.samples),
        "added_samples": len(contents.loops),
        "files": [path.name for path in contents.paths],
        "growth": contents.note,
        "training_error": error.tolist(),
        "risk": assess_risk(share, full.mass, comm, model.basis).as_dict() | contents.verdicts,
    }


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
