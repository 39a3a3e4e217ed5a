"""One sample's trajectory on the full model: computed once, stored atomically, and found again by its key."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.optimal import Model, Trajectory, optimize, simulate
from spod_fenicsx.ownership import is_ours
from spod_fenicsx.parallel import on_root
from spod_fenicsx.storage import StoredArrays, is_there, read_arrays
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import intact
from spod_fenicsx.study.workspace.trajectory_files import read_part, read_summary, write_run

logger = logging.getLogger(__name__)

# Other ranks' samples that a rank takes into its reduced model before starting its next.
_NEWS = 3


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
    """

    key: Callable[[Array], str]
    solve: Callable[[Array, Trajectory | None], tuple[Trajectory, dict[str, float]]]
    optimises: bool = True


def trajectory_of(stored: StoredArrays) -> Trajectory:
    return Trajectory(stored["states"], stored["controls"], stored["running_cost"], float(stored["cost"]))


def optimal_solver(context: Context, accuracy: float | None) -> SampleSolver:
    """To the share `accuracy` of the gain over no control, or for None to solver.tolerance."""
    full, settings = context.full, context.case.solver

    def solve(mu: Array, start: Trajectory | None) -> tuple[Trajectory, dict[str, float]]:
        if not context.case.sampling.warm_start:
            full.running_pod.clear()
        system, y0 = full.at(mu), full.initial_state(mu)
        optimum = optimize(
            system,
            y0,
            start=start,
            tolerance=accuracy or settings.tolerance,
            max_iterations=settings.max_iterations,
            uncontrolled=_uncontrolled_cost(system, y0) if accuracy else None,
        )
        full.running_pod.add(optimum.trajectory, mu)
        return optimum.trajectory, {"iterations": optimum.iterations, "stake": optimum.stake}

    return SampleSolver(lambda mu: context.keys.of_run("optimum", mu, accuracy), solve)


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

    With sampling.warm_start each starts from the reduced model of those before it, and of `known`.
    `starts` may give a better start; so does an earlier release's file that is still a run of this problem.
    """
    workers, full = context.workers, context.full
    share = samples[workers.world.rank :: workers.world.size]
    absent = workers.collect(lambda: [sample.name for sample in share if intact(sample.path, read_summary) is None])
    missing = [sample for sample in samples if sample.name in absent]
    seen: set[str] = set()

    def catch_up() -> None:
        def finished() -> list[int]:
            return [i for i, other in enumerate(others) if other.name not in seen and is_there(other.path)]

        others = [*known, *samples]
        news = [others[i] for i in on_root(workers.group, finished)]
        seen.update(other.name for other in news)
        for other in news[-_NEWS:]:
            if (stored := read_part(full, other.path)) is not None:
                full.running_pod.add(trajectory_of(stored), other.mu)

    def compute(sample: Sample) -> str:
        started = time.perf_counter()
        seen.add(sample.name)
        if solver.optimises and context.case.sampling.warm_start:
            catch_up()
        try:
            start = (starts or (lambda _: _released_run(context, sample)))(sample) if solver.optimises else None
            trajectory, figures = solver.solve(sample.mu, start)
        except NumericalError as error:
            if workers.group.rank == 0:
                logger.warning("Sample %s failed; trying again from a cold start. %s", sample.name, error)
            full.forget()
            try:
                trajectory, figures = solver.solve(sample.mu, None)
            except NumericalError as again:
                full.forget()
                return str(again)
        figures = {"stake": np.nan} | figures | {"seconds": time.perf_counter() - started}
        write_run(full, sample.path, vars(trajectory) | {"mu": sample.mu} | figures)
        return ""

    reasons = workers.map(compute, missing, label)
    return {sample.name: reason for sample, reason in zip(missing, reasons, strict=True) if reason}


def _released_run(context: Context, sample: Sample) -> Trajectory | None:
    """Such a file has no stake. Format 1 had a key that could not tell all equations apart, so each step is checked."""

    def stored() -> list[Trajectory]:
        paths = sorted(sample.path.parent.glob(f"{sample.name}-*.npz"))
        files = [intact(path, lambda path: read_arrays(path, "trajectory")) for path in paths if is_ours(path)]
        same = [file for file in files if file and "stake" not in file and np.array_equal(file["mu"], sample.mu)]
        return [trajectory_of(file) for file in same]

    full = context.full
    for run in on_root(context.workers.group, stored):
        if run.states.shape == (full.grid.steps + 1, full.whole.dofs) and run.controls.shape[1] == full.bounds.inputs:
            with suppress(NumericalError):
                start = _repeated(full, sample.mu, run)
                if context.workers.group.rank == 0:
                    logger.info("Sample %s starts from its optimum of an earlier release", sample.name)
                return start
    return None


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
