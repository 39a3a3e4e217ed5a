"""The commands that solve one sample with the full model."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import load_case, parse_mu
from spod_fenicsx.cli.console import Answer
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.fem.fields import check_fields_path, write_fields
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.parallel import on_root
from spod_fenicsx.stack import MPI
from spod_fenicsx.study.closed_loop import controller_law
from spod_fenicsx.study.samples import full_optimum
from spod_fenicsx.study.workspace.workers import Workers

logger = logging.getLogger(__name__)


def simulate_case(
    source: str,
    overrides: list[str],
    ranks: int | None,
    mu: str | None,
    path: Path | None,
    fields: Path | None,
) -> Answer:
    def solve(full: FullModel, values: Array) -> tuple[Trajectory, dict]:
        law = None
        if path is not None:
            controller = on_root(full.comm, lambda: read_controller(path))
            law = controller_law(full, controller, values)
            if (flags := controller.info.get("flags")) and full.comm.rank == 0:
                logger.warning("In its evaluation, %s %s.", path, " and ".join(flags))
        return simulate(full.at(values), full.initial_state(values), law), {}

    return _solve_one(source, overrides, ranks, mu, fields, solve)


def optimize_case(source: str, overrides: list[str], ranks: int | None, mu: str | None, fields: Path | None) -> Answer:
    def solve(full: FullModel, values: Array) -> tuple[Trajectory, dict]:
        def monitor(iteration: int, cost: float, decrement: float) -> None:
            if full.comm.rank == 0:
                logger.info("Iteration %d: cost %.8g, relative decrease left about %.0e", iteration, cost, decrement)

        optimum = full_optimum(full, values, monitor)
        return optimum.trajectory, {
            "iterations": optimum.iterations,
            "gradient_norm": optimum.gradient_norm,
            "converged": True,
        }

    return _solve_one(source, overrides, ranks, mu, fields, solve)


def _solve_one(
    source: str,
    overrides: list[str],
    ranks: int | None,
    mu: str | None,
    fields: Path | None,
    solve: Callable[[FullModel, Array], tuple[Trajectory, dict]],
) -> Answer:
    """The first `ranks` ranks, by default all, partition the mesh; the others sleep."""
    world = MPI.COMM_WORLD
    case = on_root(world, lambda: load_case(source, overrides))
    values = parse_mu(mu, case)
    if fields is not None:
        check_fields_path(fields)
    workers = Workers(world, ranks or world.size, Path())

    def work() -> dict:
        if world.rank >= workers.group.size:
            return {}
        with FullModel(case, workers.group) as full:
            started = time.perf_counter()
            trajectory, extra = solve(full, values)
            data = {"cost": trajectory.cost, "seconds": time.perf_counter() - started} | extra
            if fields is not None:
                write_fields(full, trajectory.states, fields)
            return data

    data = workers.share_failure(work)
    return Answer(
        data,
        "\n".join(
            f"{name}: {value:.10g}" if isinstance(value, float) else f"{name}: {value}" for name, value in data.items()
        ),
    )
