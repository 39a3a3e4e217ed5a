"""Defaults and checks that involve more than one key."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spod_fenicsx.case.limits import check_sizes
from spod_fenicsx.case.schema import Case
from spod_fenicsx.case.table import read_table
from spod_fenicsx.errors import InputError

_COMPONENTS = {"burgers": 1, "navier-stokes": 2}


def resolve(case: Case) -> Case:
    """The case with its dependent defaults filled in. Keys that contradict each other are refused."""
    check_sizes(case)
    checks = (_equation, _boundaries, _profiles, _parameters, _inputs, _files, _sensors)
    if problems := [problem for check in checks for problem in check(case)]:
        raise InputError("\n  ".join(problems))
    flow = case.equation == "navier-stokes"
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


def _equation(case: Case) -> Iterator[str]:
    if case.equation == "custom":
        return
    if case.viscosity is None:
        yield "viscosity is missing. Add it at the top, before any [section]."
    if case.basis.interpolation_points is not None:
        yield "basis.interpolation_points is for equations that are not quadratic. Remove it."
    if case.equation == "navier-stokes" and case.growth:
        yield "growth belongs to Burgers' equation, not to navier-stokes. Remove it."
    if case.equation == "burgers" and case.cost.state == "enstrophy":
        yield 'cost.state = "enstrophy" needs a velocity field. Use "kinetic-energy" for burgers.'


def _boundaries(case: Case) -> Iterator[str]:
    owners: dict[str | int, int] = {}
    for index, boundary in enumerate(case.boundary):
        key = f"boundary.{index}"
        kinds = [kind for kind in ("velocity", "control_modes", "outflow") if getattr(boundary, kind)]
        if len(kinds) != 1:
            found = " and ".join(kinds) or "no condition"
            yield f"{key} has {found}. Give exactly one of velocity, control_modes and outflow = true."
        elif case.equation == "burgers" and not boundary.control_modes:
            yield f"{key}: burgers takes control_modes only. Remove the entry; unlisted edges have zero flux."
        elif boundary.parameter_mode and not boundary.velocity:
            yield f"{key}.parameter_mode varies a velocity. Move it to an entry that has one."
        for group in boundary.group:
            if group in owners:
                yield f"The group {group!r} is in boundary.{owners[group]} and again in {key}. List it once."
            owners[group] = index


def _profiles(case: Case) -> Iterator[str]:
    profiles = {"initial.mean": case.initial.mean, "initial.parameter_mode": case.initial.parameter_mode}
    for index, boundary in enumerate(case.boundary):
        key = f"boundary.{index}"
        profiles |= {f"{key}.velocity": boundary.velocity, f"{key}.parameter_mode": boundary.parameter_mode}
        profiles |= {f"{key}.control_modes.{i}": mode for i, mode in enumerate(boundary.control_modes)}
    wanted = _COMPONENTS.get(case.equation)
    for key, profile in profiles.items():
        if wanted and profile and len(profile) != wanted:
            example = '"1"' if wanted == 1 else '["1", "0"]'
            if "control_modes" in key:
                example = f"control_modes = [{example}] for one input"
            yield f"{key} has {len(profile)} component(s), and {case.equation} needs {wanted}: {example}."


def _parameters(case: Case) -> Iterator[str]:
    varied = case.initial.parameter_mode or any(boundary.parameter_mode for boundary in case.boundary)
    if varied and "count" not in case.parameters.model_fields_set:
        yield "parameters.count is missing. Say how many parameters the parameter_mode has."
    if case.parameters.count and not varied and case.equation != "custom":
        yield "No parameter_mode uses the parameters. Add one, or set parameters.count = 0."


def _inputs(case: Case) -> Iterator[str]:
    inputs = sum(len(boundary.control_modes) for boundary in case.boundary)
    lower, upper = case.control.lower or (), case.control.upper or ()
    if case.equation == "custom":  # its forms may have inputs of their own
        inputs = max(len(lower), len(upper))
    elif not inputs:
        yield "There is no control input. Add a [[boundary]] with control_modes."
        return
    wrong = {name: len(b) for name, b in (("lower", lower), ("upper", upper)) if len(b) not in (0, 1, inputs)}
    for name, length in wrong.items():
        yield f"control.{name} has {length} numbers for {inputs} input(s). Give one for all, or one for each."
    if lower and upper and not wrong:
        for index in range(max(len(lower), len(upper))):
            low, high = lower[index % len(lower)], upper[index % len(upper)]
            if low > high:
                yield f"Input {index + 1} has control.lower {low:g} above control.upper {high:g}. Swap them."


def _files(case: Case) -> Iterator[str]:
    for name in ("size", "order"):
        if getattr(case.mesh, name) is not None and not case.mesh.file.lower().endswith(".geo"):
            yield f"mesh.{name} applies to .geo files, and {case.mesh.file} is already a mesh. Remove it."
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
