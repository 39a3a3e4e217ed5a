"""The commands that solve one sample with the full model."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import load_case, parse_mu
from spod_fenicsx.cli.console import Answer
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.model import FullModel, PartitionedModel
from spod_fenicsx.loop.closed_loop import observed_loop, steps_of
from spod_fenicsx.loop.series import Series
from spod_fenicsx.loop.wiring import read_with_nodes
from spod_fenicsx.optimal import Trajectory, optimize
from spod_fenicsx.ownership import MARK, require_ours, require_picture
from spod_fenicsx.parallel import on_root
from spod_fenicsx.report.fields import check_fields_path, write_fields
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import atomic_file
from spod_fenicsx.study.workspace.workers import Workers

logger = logging.getLogger(__name__)


def simulate_case(
    source: str,
    overrides: list[str],
    ranks: int | None,
    mu: str | None,
    path: Path | None,
    fields: Path | None,
    duration: float | None,
    table: Path | None,
    picture: Path | None,
    setpoints: list[str],
) -> Answer:
    if malformed := [text for text in setpoints if "=" not in text]:
        raise InputError(
            f"--setpoint {malformed[0]} has no value. Write NAME=VALUE, with a number or an expression in t."
        )
    wanted = {name.strip(): value for name, _, value in (text.partition("=") for text in setpoints)}

    def solve(full: FullModel, values: Array) -> tuple[Trajectory, dict]:
        steps, speaks = steps_of(full, duration, with_states=fields is not None), full.comm.rank == 0
        controller = None if path is None else on_root(full.comm, lambda: read_with_nodes(path))
        if controller and (flags := controller.info.get("flags")) and speaks:
            logger.warning("In its evaluation, %s %s.", path, " and ".join(flags))
        loop = observed_loop(
            full, controller, values, wanted, None if fields is None else full.at(values).allocate(steps + 1)
        )
        try:
            loop.run(steps)
        finally:  # the series of a run that diverges shows why
            for step, reason in loop.feedback.doubts[:1] if loop.feedback and speaks else ():
                logger.warning("At t = %g the controller lost trust and fell back: %s.", step * full.grid.dt, reason)
            if len(loop.trajectory.controls):
                on_root(full.comm, lambda: _write_series(loop.series, table, picture))
        return loop.trajectory, loop.series.figures() | {"trusted": loop.feedback and not loop.feedback.doubts}

    on_root(MPI.COMM_WORLD, lambda: _check_series_paths(table, picture))
    return _solve_one(source, overrides, ranks, mu, fields, solve)


def _check_series_paths(table: Path | None, picture: Path | None) -> None:
    if table is not None:
        require_ours([table])
    if picture is not None:
        require_picture(picture, "--plot")


def _write_series(series: Series, table: Path | None, picture: Path | None) -> None:
    if table is not None:
        series.save(table)
    if picture is not None:
        from spod_fenicsx.report.series_picture import series_picture

        with atomic_file(picture) as stream:
            series_picture(series).savefig(stream, format="png", dpi=130, metadata={"Software": MARK})


def optimize_case(source: str, overrides: list[str], ranks: int | None, mu: str | None, fields: Path | None) -> Answer:
    def solve(full: FullModel, values: Array) -> tuple[Trajectory, dict]:
        def monitor(iteration: int, cost: float, decrement: float) -> None:
            if full.comm.rank == 0:
                logger.info("Iteration %d: cost %.8g, relative decrease left about %.0e", iteration, cost, decrement)

        full.bounds.require_inputs()
        solver, y0 = full.case.solver, full.initial_state(values)
        optimum = optimize(
            full.at(values), y0, tolerance=solver.tolerance, max_iterations=solver.max_iterations, monitor=monitor
        )
        figures: dict = {"iterations": optimum.iterations, "gradient_norm": optimum.gradient_norm, "converged": True}
        if optimum.limits is not None:
            figures["limits"] = [optimum.limits.lower.tolist(), optimum.limits.upper.tolist()]
        return optimum.trajectory, figures

    return _solve_one(source, overrides, ranks, mu, fields, solve)


def _solve_one(
    source: str,
    overrides: list[str],
    ranks: int | None,
    mu: str | None,
    fields: Path | None,
    solve: Callable[[FullModel, Array], tuple[Trajectory, dict]],
) -> Answer:
    def work(full: FullModel, values: Array) -> dict:
        started = time.perf_counter()
        trajectory, extra = solve(full, values)
        data = {"cost": trajectory.cost, "seconds": time.perf_counter() - started} | extra
        if fields is not None:
            write_fields(full, trajectory.states, fields)
        return data

    if fields is not None:
        on_root(MPI.COMM_WORLD, lambda: check_fields_path(fields))
    data = with_full_model(source, overrides, ranks, mu, work, PartitionedModel)
    shown = {name: value for name, value in data.items() if value is not None and not isinstance(value, dict)}
    lines = [
        f"{name}: {value:.10g}" if isinstance(value, float) else f"{name}: {value}" for name, value in shown.items()
    ]
    for name, mean in data.get("outputs", {}).items():
        deviation, frequency = data["output_deviations"][name], data["output_frequencies"][name]
        lines.append(f"late {name}: {mean:.10g}, deviation {deviation:.4g}, frequency {frequency:.4g}")
    return Answer(data, "\n".join(lines))


def with_full_model(
    source: str,
    overrides: list[str],
    ranks: int | None,
    mu: str | None,
    work: Callable[[FullModel, Array], dict],
    kind: type[FullModel] = FullModel,
) -> dict:
    """work(full model, mu). The first `ranks` ranks, by default all, partition the mesh; the others sleep."""
    world = MPI.COMM_WORLD
    case = on_root(world, lambda: load_case(source, overrides))
    values = parse_mu(mu, case)
    workers = Workers(world, ranks or world.size, Path())

    def in_first_group() -> dict:
        if world.rank >= workers.group.size:
            return {}
        with kind(case, workers.group) as full:
            return work(full, values)

    return workers.share_failure(in_first_group)
