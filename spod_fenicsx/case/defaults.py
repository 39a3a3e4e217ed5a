"""A study's settings that depend on other keys: their defaults, and their contradictions."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spod_fenicsx.case.limits import check_sizes
from spod_fenicsx.case.rules import physics_problems
from spod_fenicsx.case.schema import Case
from spod_fenicsx.case.table import read_table
from spod_fenicsx.errors import InputError

# A time that is a whole number of steps to about four digits, such as 0.3333 for 1/3, stands for that number.
_ROUNDING, _MOST_ROUNDING = 5e-4, 0.05


def resolve(case: Case) -> Case:
    """The case with its dependent defaults filled in. Keys that contradict each other are refused."""
    check_sizes(case)
    checks = (physics_problems, _sampling, _sensors, _timing)
    if problems := [problem for check in checks for problem in check(case)]:
        raise InputError("\n  ".join(problems))
    for name, values in _defaults(case).items():
        section = getattr(case, name)
        unset = {key: value for key, value in values.items() if key not in section.model_fields_set}
        case = case.model_copy(update={name: section.model_copy(update=unset)})
    case = _on_whole_steps(case)
    check_sizes(case)
    if case.sampling.method == "greedy" and case.sampling.count > case.sampling.candidates:
        raise InputError(f"Greedy sampling chooses among sampling.candidates. Raise that to {case.sampling.count}.")
    return case


def _defaults(case: Case) -> dict[str, dict[str, Any]]:
    """By section. A size that the user gives is fixed, unless the budget says otherwise; one of ours may grow."""
    flow, thorough = case.equation not in ("burgers", "custom"), case.evaluation.thorough
    given = {name: getattr(case, name).model_fields_set for name in ("sampling", "basis", "solver")}
    tolerance = 5e-7 if flow and "tolerance" not in given["solver"] else case.solver.tolerance
    quick = flow and "tolerance" not in given["solver"]

    sampling: dict[str, Any] = {"accuracy": 1e-2 if quick else None}
    # Rounds of closed loops add samples where these prove too few.
    few = 4 if flow else min(case.sampling.count, max(4, 2 * case.parameters.count + 2))
    count = case.sampling.count if "count" in given["sampling"] else few
    if case.sampling.table is not None:
        rows = _table_rows(case, case.sampling.table)
        count = count if "count" in given["sampling"] else rows
    if case.sampling.controller is not None:
        sampling["control"] = "file"
    fixed_count = "count" in given["sampling"] or case.sampling.table is not None
    size = case.basis.size or (None if case.basis.tolerance else 60 if flow else 20)
    taught = case.feedback.tt.samples
    return {
        "sampling": sampling | {"count": count},
        # A study has nothing to learn from a start at rest.
        "initial": {"develop": case.time.end / 2}
        if case.is_random and not case.initial.model_fields_set - {"start"}
        else {},
        "basis": {"size": size},
        "feedback": {} if case.basis.source == "statistical" else {"enrich": 0},
        "budget": {
            "samples": count if fixed_count else count + 8,
            "modes": size if case.basis.size or size is None else size + (40 if flow else 20),
            "tt_samples": taught if "samples" in case.feedback.tt.model_fields_set else 4 * taught,
        },
        "evaluation": {
            "count": 4 if flow and not thorough else 10,
            "long_count": 10 if thorough else 2,
            "accuracy": 1e-3 if quick and not thorough else None,
        },
        "solver": {"tolerance": tolerance},
    }


def _timing(case: Case) -> Iterator[str]:
    dt = case.time.end / case.time.steps
    for name in ("period", "delay"):
        steps = (getattr(case.control, name) or 0.0) / dt
        if steps > max(1, case.time.steps / 2) * (1 + _ROUNDING):
            yield f"control.{name} is more than half of time.end. Shorten it, or lengthen the horizon."
        elif abs(steps - round(steps)) > min(_ROUNDING * steps, _MOST_ROUNDING):
            yield f"control.{name} is {steps:.6g} time steps. Make it a whole multiple of {dt:g}, or change time.steps."


def _on_whole_steps(case: Case) -> Case:
    """With the exact times in place of rounded ones. Those that differ only in their last bits stay as written."""
    dt = case.time.end / case.time.steps
    given = {name: getattr(case.control, name) or 0.0 for name in ("period", "delay")}
    exact = {name: dt * round(time / dt) for name, time in given.items()}
    changed = {name: time for name, time in exact.items() if abs(time - given[name]) > 1e-6 * given[name]}
    return case.model_copy(update={"control": case.control.model_copy(update=changed)}) if changed else case


def _table_rows(case: Case, table: str) -> int:
    rows = len(read_table(Path(table), case.parameters.count))
    if "count" in case.sampling.model_fields_set and case.sampling.count > rows:
        raise InputError(f"sampling.count is {case.sampling.count}, but {table} has {rows} row(s). Lower the count.")
    return rows


def _sensors(case: Case) -> Iterator[str]:
    if case.sensors.count and case.sensors.points:
        yield "sensors.count places sensors, and sensors.points gives your own. Keep one of the two."
    if case.sensors.points and (case.sensors.where or case.sensors.wall):
        yield "sensors.where and sensors.wall limit where sensors are placed. Remove them, or sensors.points."


def _sampling(case: Case) -> Iterator[str]:
    sampling = case.sampling
    if sampling.table is not None and not case.parameters.count:
        yield "sampling.table needs parameters. Set parameters.count to its number of columns."
    if sampling.table is not None and sampling.method != "random":
        yield "sampling.table and sampling.method both choose the training samples. Remove one."
    if sampling.tolerance is not None and sampling.method != "greedy":
        yield 'sampling.tolerance stops greedy sampling. Add sampling.method = "greedy", or remove it.'
    if sampling.controller is None and sampling.control == "file":
        yield 'sampling.control = "file" needs sampling.controller. Add the path of a controller.'
    if sampling.controller and sampling.control != "file" and "control" in sampling.model_fields_set:
        yield f'sampling.controller is unused with sampling.control = "{sampling.control}". Remove one.'
