"""Checks of a case's physics that involve more than one key."""

from collections.abc import Iterator

from spod_fenicsx.case.schema import Case

_COMPONENTS = {"burgers": 1, "navier-stokes": 2}


def physics_problems(case: Case) -> Iterator[str]:
    for check in (_equation, _boundaries, _profiles, _parameters, _inputs, _mesh):
        yield from check(case)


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


def _mesh(case: Case) -> Iterator[str]:
    for name in ("size", "order"):
        if getattr(case.mesh, name) is not None and not case.mesh.file.lower().endswith(".geo"):
            yield f"mesh.{name} applies to .geo files, and {case.mesh.file} is already a mesh. Remove it."
