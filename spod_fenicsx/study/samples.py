"""One sample's trajectory on the full model: computed once, stored atomically, and found again by its key."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.optimal import Model, Trajectory, optimize, simulate
from spod_fenicsx.ownership import is_ours
from spod_fenicsx.parallel import on_root
from spod_fenicsx.storage import StoredArrays, read_arrays
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import intact
from spod_fenicsx.study.workspace.trajectory_files import read_part, read_summary, write_run

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sample:
    """A named mu, and the file of its trajectory."""

    name: str
    mu: Array
    path: Path

    def trajectory(self) -> Trajectory:
        """With whole states."""
        return trajectory_of(read_arrays(self.path, "trajectory"))

    def controls(self) -> Array:
        return read_summary(self.path)["controls"]


@dataclass(frozen=True)
class SampleSolver:
    """What controls a sample: `solve(mu, start)` gives its trajectory, and figures to store with it.

    `key(mu)` identifies that result. `start` is a run from the same state, if one is known.
    Results of the same `family(mu)` differ only in their cost, so one can start another.
    """

    key: Callable[[Array], str]
    solve: Callable[[Array, Trajectory | None], tuple[Trajectory, dict[str, float]]]
    optimises: bool = True
    family: Callable[[Array], str] = lambda _: ""


def trajectory_of(stored: StoredArrays) -> Trajectory:
    return Trajectory(stored["states"], stored["controls"], stored["running_cost"], float(stored["cost"]))


def optimal_solver(context: Context, accuracy: float | None) -> SampleSolver:
    """To the share `accuracy` of the gain over no control, or for None to solver.tolerance."""
    full, settings = context.full, context.case.solver

    def solve(mu: Array, start: Trajectory | None) -> tuple[Trajectory, dict[str, float]]:
        system, y0 = full.at(mu), full.initial_state(mu)
        optimum = optimize(
            system,
            y0,
            start=start,
            tolerance=accuracy or settings.tolerance,
            max_iterations=settings.max_iterations,
            monitor=lambda _, cost, __: context.workers.display.cost(cost),
            uncontrolled=_uncontrolled_cost(system, y0) if accuracy else None,
        )
        return optimum.trajectory, {"iterations": optimum.iterations, "stake": optimum.stake}

    return SampleSolver(
        lambda mu: context.run_keys.of_run("optimum", mu, accuracy),
        solve,
        family=lambda mu: context.start_keys.of_run("optimum", mu, accuracy),
    )


def _uncontrolled_cost(system: Model, y0: Array) -> float:
    try:
        return simulate(system, y0, accuracy=1e-4).cost
    except NumericalError:
        return np.inf


def named_sample(folder: Path, name: str, mu: Array, solver: SampleSolver) -> Sample:
    """Files of other physics get other names, so they neither mix with these nor have to be deleted."""
    return Sample(name, mu, folder / f"{name}-{solver.key(mu)}.npz")


def compute_samples(
    context: Context,
    samples: Sequence[Sample],
    solver: SampleSolver,
    label: str,
    known: Sequence[Sample] = (),
    starts: Callable[[Sample], Trajectory | None] | None = None,
) -> dict[str, str]:
    """Solve the samples that have no intact file, and return why each one that failed twice did.

    With sampling.warm_start the first of `known`, or else of `samples`, is the guide: all others start from the
    reduced model that its optimisation built. So no sample depends on the order in which ranks happen to finish.
    An optimum that the folder holds for another cost is a better start, and otherwise `starts` may give one.
    """
    workers, full = context.workers, context.full

    def observe(figures: Mapping[str, Any]) -> None:
        context.timetable.observe(float(figures["seconds"]), int(figures["iterations"]) if solver.optimises else None)

    def is_absent(sample: Sample) -> bool:
        if (stored := intact(sample.path, read_summary)) is not None and "seconds" in stored:
            observe(stored)
        return stored is None

    share = samples[workers.world.rank :: workers.world.size]
    absent = workers.collect(lambda: [sample.name for sample in share if is_absent(sample)])
    missing = [sample for sample in samples if sample.name in absent]
    guide = [*known, *samples][0] if missing and solver.optimises and context.case.sampling.warm_start else None

    def compute(sample: Sample) -> str:
        started = time.perf_counter()
        try:
            if guide is not None and guide is not sample and (stored := read_part(full, guide.path)) is not None:
                full.running_pod.restore(stored, trajectory_of(stored), guide.mu)
            start = _stored_start(context, sample, solver.family(sample.mu)) if solver.optimises else None
            trajectory, figures = solver.solve(sample.mu, start or (starts(sample) if starts else None))
        except NumericalError as error:
            if workers.group.rank == 0:
                logger.warning("Sample %s failed; trying again from a cold start. %s", sample.name, error)
            full.forget()
            try:
                trajectory, figures = solver.solve(sample.mu, None)
            except NumericalError as again:
                return str(again)
        about = {"mu": sample.mu, "family": solver.family(sample.mu), "seconds": time.perf_counter() - started}
        observe(figures | about)
        if sample is guide:
            about |= full.running_pod.entries()
        write_run(full, sample.path, vars(trajectory) | {"stake": np.nan} | figures | about)
        return ""

    reasons = workers.map(compute, missing, label, ahead=sum(sample is guide for sample in missing))
    return {sample.name: reason for sample, reason in zip(missing, reasons, strict=True) if reason}


def _stored_start(context: Context, sample: Sample, family: str) -> Trajectory | None:
    """The cheapest, under today's cost, of this sample's stored optima of the same family or of the first release.

    Those have no stake, and a key that could not tell all equations apart, so each step is checked.
    """

    def fits(path: Path) -> bool:
        file = intact(path, read_summary) if is_ours(path) and path != sample.path else None
        if file is None or not np.array_equal(file["mu"], sample.mu):
            return False
        return "stake" not in file or (context.case.sampling.warm_start and str(file.get("family")) == family)

    full, pattern = context.full, f"{sample.name}-*.npz"
    runs: list[Trajectory] = []
    for path in on_root(full.comm, lambda: list(filter(fits, sorted(sample.path.parent.glob(pattern))))):
        stored = context.read_for_group(path, lambda path: read_arrays(path, "trajectory"))
        if stored is None or stored["states"].shape != (full.grid.steps + 1, full.whole.dofs):
            continue
        if stored["controls"].shape[1] == full.bounds.inputs:
            with suppress(NumericalError):
                runs = [min([*runs, _repeated(full, sample.mu, trajectory_of(stored))], key=lambda run: run.cost)]
    if runs and full.comm.rank == 0:
        logger.info("Sample %s starts from its optimum of an earlier release or cost", sample.name)
    return runs[0] if runs else None


def _repeated(full: FullModel, mu: Array, run: Trajectory) -> Trajectory:
    """The stored steps on this model. Raises NumericalError once one of them ends somewhere else."""
    allowed, layout = 1e-4 * np.linalg.norm(run.states, axis=1).max(), full.layout
    run = replace(run, states=layout.part(run.states.T).T)

    def as_stored(k: int, y: Array) -> Array:
        if layout.sum(np.sum((y - run.states[k]) ** 2)) > allowed**2:
            raise NumericalError("The stored run belongs to another problem.")
        return run.states[k]  # or an unstable model would drift off by rounding alone

    return simulate(full.at(mu), full.initial_state(mu), lambda k, _: run.controls[k], near=run, disturbance=as_stored)


def require_all(failures: dict[str, str], count: int) -> None:
    if failures:
        name, reason = next(iter(failures.items()))
        raise NumericalError(
            f"{len(failures)} of {count} samples failed twice ({', '.join(failures)}); the others are stored. "
            f"{name}: {reason}"
        )
