"""A study's settings that depend on other keys: their defaults, and their contradictions."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spod_fenicsx.case.limits import check_sizes
from spod_fenicsx.case.rules import physics_problems
from spod_fenicsx.case.schema import Case
from spod_fenicsx.case.table import read_table
from spod_fenicsx.errors import InputError


def resolve(case: Case) -> Case:
    """The case with its dependent defaults filled in. Keys that contradict each other are refused."""
    check_sizes(case)
    checks = (physics_problems, _sampling, _sensors)
    if problems := [problem for check in checks for problem in check(case)]:
        raise InputError("\n  ".join(problems))
    flow = case.equation not in ("burgers", "custom")
    defaults: dict[str, dict[str, Any]] = {"sampling": {}, "basis": {}, "feedback": {}, "solver": {}}
    if flow:
        defaults["sampling"]["count"] = 15
        defaults["feedback"]["enrich"] = 8 if case.basis.source == "statistical" else 0
        defaults["solver"]["tolerance"] = 5e-7
    if case.sampling.table is not None:
        defaults["sampling"]["count"] = _table_rows(case, case.sampling.table)
    if case.sampling.controller is not None:
        defaults["sampling"]["control"] = "file"
    if case.basis.tolerance is None:
        defaults["basis"]["size"] = 70 if flow else 20
    for name, values in defaults.items():
        section = getattr(case, name)
        unset = {key: value for key, value in values.items() if key not in section.model_fields_set}
        case = case.model_copy(update={name: section.model_copy(update=unset)})
    check_sizes(case)
    if case.sampling.method == "greedy" and case.sampling.count > case.sampling.candidates:
        raise InputError(f"Greedy sampling chooses among sampling.candidates. Raise that to {case.sampling.count}.")
    return case


def _table_rows(case: Case, table: str) -> int:
    rows = len(read_table(Path(table), case.parameters.count))
    if "count" in case.sampling.model_fields_set and case.sampling.count > rows:
        raise InputError(f"sampling.count is {case.sampling.count}, but {table} has {rows} row(s). Lower the count.")
    return rows


def _sensors(case: Case) -> Iterator[str]:
    if case.sensors.count and case.sensors.points:
        yield "sensors.count places sensors, and sensors.points gives your own. Keep one of the two."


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
