"""One sample's trajectory on the full model: computed once, stored atomically, and found again by its key."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.optimal import Optimum, Trajectory, optimize
from spod_fenicsx.parallel import on_root
from spod_fenicsx.storage import read_arrays, write_arrays
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import intact, key_of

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
        return read_trajectory(self.path)


@dataclass(frozen=True)
class Steering:
    """What controls a sample: `solve(mu)` gives the trajectory and its iteration count; `key` identifies it."""

    key: object
    solve: Callable[[Array], tuple[Trajectory, int]]
    optimises: bool = True


def read_trajectory(path: Path) -> Trajectory:
    stored = read_arrays(path, "trajectory")
    return Trajectory(stored["states"], stored["controls"], stored["running_cost"], float(stored["cost"]))


def full_optimum(full: FullModel, mu: Array, monitor: Callable[[int, float, float], None] | None = None) -> Optimum:
    solver = full.case.solver
    return optimize(
        full.at(mu),
        full.initial_state(mu),
        tolerance=solver.tolerance,
        max_iterations=solver.max_iterations,
        monitor=monitor,
    )


def optimal_steering(context: Context) -> Steering:
    def solve(mu: Array) -> tuple[Trajectory, int]:
        if not context.case.sampling.warm_start:
            context.full.running_pod.clear()
        optimum = full_optimum(context.full, mu)
        context.full.running_pod.add(optimum.trajectory, mu)
        return optimum.trajectory, optimum.iterations

    return Steering(("optimal", context.case.solver.tolerance), solve)


def named_sample(context: Context, folder: Path, name: str, mu: Array, steering: Steering) -> Sample:
    """Files of other physics get other names, so they neither mix with these nor have to be deleted."""
    return Sample(name, mu, folder / f"{name}-{key_of(context.physics, steering.key, mu)}.npz")


def compute_samples(
    context: Context, samples: Sequence[Sample], steering: Steering, label: str, known: Sequence[Sample] = ()
) -> dict[str, str]:
    """Solve the samples that have no intact file, and return why each one that failed twice did.

    With sampling.warm_start each starts from the reduced model of those before it, and of `known`.
    """
    workers, full = context.workers, context.full
    share = samples[workers.world.rank :: workers.world.size]
    absent = workers.collect(lambda: [sample.name for sample in share if intact(sample.path, read_trajectory) is None])
    missing = [sample for sample in samples if sample.name in absent]
    seen: set[str] = set()

    def catch_up() -> None:
        def finished() -> list[int]:
            return [i for i, other in enumerate(others) if other.name not in seen and other.path.exists()]

        others = [*known, *samples]
        news = [others[i] for i in on_root(workers.group, finished)]
        seen.update(other.name for other in news)
        for other in news[-_NEWS:]:
            if (trajectory := context.read_for_group(other.path, read_trajectory)) is not None:
                full.running_pod.add(trajectory, other.mu)

    def compute(sample: Sample) -> str:
        started = time.perf_counter()
        seen.add(sample.name)
        if steering.optimises and context.case.sampling.warm_start:
            catch_up()
        try:
            trajectory, iterations = steering.solve(sample.mu)
        except NumericalError as error:
            if workers.group.rank == 0:
                logger.warning("Sample %s failed; trying again from a cold start. %s", sample.name, error)
            full.forget()
            try:
                trajectory, iterations = steering.solve(sample.mu)
            except NumericalError as again:
                full.forget()
                return str(again)
        write_sample(context, sample, trajectory, iterations, time.perf_counter() - started)
        return ""

    reasons = workers.map(compute, missing, label)
    return {sample.name: reason for sample, reason in zip(missing, reasons, strict=True) if reason}


def require_all(failures: dict[str, str], count: int) -> None:
    if failures:
        name, reason = next(iter(failures.items()))
        raise NumericalError(
            f"{len(failures)} of {count} samples failed twice ({', '.join(failures)}); the others are stored. "
            f"{name}: {reason}"
        )


def write_sample(context: Context, sample: Sample, trajectory: Trajectory, iterations: int, seconds: float) -> None:
    entries = vars(trajectory) | {"mu": sample.mu, "iterations": iterations, "seconds": seconds}
    on_root(context.workers.group, lambda: write_arrays(sample.path, "trajectory", entries))
