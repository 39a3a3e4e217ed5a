"""The commands that solve one sample with the full model."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import load_case, parse_mu
from spod_fenicsx.case.limits import machine_bytes
from spod_fenicsx.cli.console import Answer
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.design import late_mean
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.fem.model import FullModel, PartitionedModel
from spod_fenicsx.optimal import Trajectory, optimize, simulate
from spod_fenicsx.parallel import on_root
from spod_fenicsx.report.fields import check_fields_path, write_fields
from spod_fenicsx.stack import MPI
from spod_fenicsx.study.closed_loop import Feedback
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
) -> Answer:
    def solve(full: FullModel, values: Array) -> tuple[Trajectory, dict]:
        steps, feedback, speaks = _steps(full, duration), None, full.comm.rank == 0
        if path is not None:
            controller = on_root(full.comm, lambda: read_controller(path))
            feedback = Feedback(full, controller, values)
            if (flags := controller.info.get("flags")) and speaks:
                logger.warning("In its evaluation, %s %s.", path, " and ".join(flags))
        try:
            run = simulate(full.at(values), full.initial_state(values), feedback, steps=steps)
        finally:
            for step, reason in feedback.doubts[:1] if feedback and speaks else ():
                logger.warning("At t = %g the controller lost trust and fell back: %s.", step * full.grid.dt, reason)
        trusted = feedback is None or not feedback.doubts
        series = zip(full.output_names, full.outputs_along(run, values).T, strict=True)
        outputs = {name: float(late_mean(history)) for name, history in series}
        return run, {"late_cost": float(late_mean(run.running_cost)), "outputs": outputs, "trusted": trusted}

    return _solve_one(source, overrides, ranks, mu, fields, solve)


def _steps(full: FullModel, duration: float | None) -> int:
    if duration is None:
        return full.grid.steps
    if not full.grid.dt / 2 < duration < np.inf:
        raise InputError(f"--duration is {duration:g}. Give a time of at least one step, {full.grid.dt:g}.")
    steps = round(duration / full.grid.dt)
    if (needed := 8 * (full.whole.dofs + 2) * steps) > machine_bytes() / 2:
        raise InputError(f"--duration {duration:g} takes {needed / 1e9:.3g} GB of states. Choose a shorter one.")
    return steps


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
    shown = {name: value for name, value in data.items() if name != "outputs"}
    shown |= {f"late {name}": value for name, value in data.get("outputs", {}).items()}
    lines = (
        f"{name}: {value:.10g}" if isinstance(value, float) else f"{name}: {value}" for name, value in shown.items()
    )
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
