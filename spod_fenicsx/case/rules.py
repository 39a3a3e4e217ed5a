"""Checks of a case's physics that involve more than one key."""

import warnings
from collections.abc import Iterator

from spod_fenicsx.case.affine import parameters_in
from spod_fenicsx.case.fields import FREE
from spod_fenicsx.case.physics import Boundary
from spod_fenicsx.case.schema import Case
from spod_fenicsx.case.text import suggest

FLOWS = ("navier-stokes", "boussinesq")
_OUTPUT_KINDS = ("force", "moment", "flux", "pressure", "value", "heat_transport")
# Standard deviations within which a normal parameter must keep the viscosity positive.
_NORMAL_RANGE = 4


def physics_problems(case: Case) -> Iterator[str]:
    checks = _equation, _boundaries, _actuators, _outputs, _cost, _profiles, _parameters, _inputs, _readings, _mesh
    for check in (*checks, _disturbances, _setpoints):
        yield from check(case)


def _equation(case: Case) -> Iterator[str]:
    for name in ("diffusivity", "buoyancy"):
        if case.equation == "boussinesq" and getattr(case, name) is None:
            yield f"{name} is missing, which boussinesq needs. Add it at the top, before any [section]."
        elif case.equation != "boussinesq" and getattr(case, name) is not None:
            yield f"{name} belongs to boussinesq, not to {case.equation}. Remove it."
    for name, default in (("convection", "standard"), ("grad_div", 0)):
        if case.equation not in FLOWS and getattr(case, name) != default:
            yield f"{name} belongs to navier-stokes and boussinesq, not to {case.equation}. Remove it."
    if case.equation == "custom":
        yield from _left_to_forms(case)
        return
    if case.viscosity is None:
        yield "viscosity is missing. Add it at the top, before any [section]."
    if case.basis.interpolation_points is not None:
        yield "basis.interpolation_points is for equations that are not quadratic. Remove it."
    if case.equation in FLOWS and case.growth:
        yield f"growth belongs to Burgers' equation, not to {case.equation}. Remove it."


def _left_to_forms(case: Case) -> Iterator[str]:
    """Keys that only the built-in equations read. A script may read the coefficients itself, so those pass."""
    for name in (name for name in ("viscosity", "growth") if getattr(case, name)):
        warnings.warn(f'{name} has no effect on equation = "custom", unless your forms read it.', stacklevel=2)
    if case.cost.state == "enstrophy":
        yield 'cost.state = "enstrophy" has no effect on a custom equation. Remove it, and write it as your `cost`.'
    for index, entry in enumerate(case.boundary):
        for kind in (kind for kind in entry.conditions if kind in ("velocity", "control_modes")):
            yield f"boundary.{index}.{kind} has no effect on a custom equation. Make it a Dirichlet of your Equation."


def _boundaries(case: Case) -> Iterator[str]:
    owners: dict[str | int, int] = {}
    for index, boundary in enumerate(case.boundary):
        key = f"boundary.{index}"
        yield from _boundary(case, boundary, key)
        opposite = () if boundary.periodic is None else (boundary.periodic,)
        for group in (*boundary.groups, *opposite) if boundary.conditions else ():
            if group in owners:
                yield f"The group {group!r} is in boundary.{owners[group]} and again in {key}. List it once."
            owners[group] = index
    for index, actuator in enumerate(case.actuator):
        for group in actuator.groups:
            if group in owners and not case.boundary[owners[group]].control_modes:
                yield f"actuator.{index} moves the group {group!r}. Take that out of boundary.{owners[group]}."


def _boundary(case: Case, boundary: Boundary, key: str) -> Iterator[str]:
    kinds, thermal = boundary.conditions, boundary.temperature is not None or bool(boundary.heaters)
    if bool(boundary.group) == (boundary.where is not None):
        yield f"{key} needs exactly one of group and where, to say where it holds."
    elif boundary.name and boundary.group:
        yield f"{key}.name names the facets that `where` picks. Remove it, or replace group by where."
    if len(kinds) > 1 or not (kinds or boundary.name):
        found = " and ".join(kinds) or "no condition"
        yield f"{key} has {found}. Give exactly one of velocity, control_modes, outflow = true, slip = true, periodic."
    elif case.equation == "burgers" and kinds not in ([], ["control_modes"], ["periodic"]):
        yield f"{key}: burgers takes control_modes and periodic only. Remove the entry; unlisted facets have zero flux."
    elif boundary.parameter_mode and not boundary.velocity:
        yield f"{key}.parameter_mode varies a velocity. Move it to an entry that has one."
    if boundary.velocity and set(boundary.velocity) == {FREE}:
        yield f"{key}.velocity leaves every component free. Write outflow = true."
    if thermal and case.equation != "boussinesq":
        yield f"{key}: temperature and heaters belong to boussinesq, not to {case.equation}. Remove them."
    elif thermal and boundary.periodic is not None:
        yield f"{key} is periodic, so its temperature is not given. Remove temperature and heaters."


def _actuators(case: Case) -> Iterator[str]:
    for index, actuator in enumerate(case.actuator):
        kinds = [kind for kind in ("force", "rotation", "jets") if getattr(actuator, kind)]
        if len(kinds) != 1:
            yield f"actuator.{index} needs exactly one of force, rotation and jets. Give each input its own entry."
        elif case.equation == "burgers" and not actuator.force:
            yield f"actuator.{index}.{kinds[0]} needs a velocity field. Use force for burgers."


def _disturbances(case: Case) -> Iterator[str]:
    for index, entry in enumerate(case.disturbance):
        key, given = f"disturbance.{index}", entry.model_fields_set
        if bool(entry.force) == bool(entry.velocity) or bool(entry.velocity) != bool(entry.group):
            yield f"{key} needs either a force, or a velocity and its group."
        elif entry.velocity and case.equation == "burgers":
            yield f"{key}.velocity needs a boundary value, and burgers has fluxes. Use force."
        elif (entry.signal is None) == (entry.deviation is None):
            yield f"{key} needs exactly one of signal, an expression in t, and deviation, for a random one."
        elif entry.signal is not None and ("correlation_time" in given or entry.white):
            yield f"{key} has a signal, so it is not random. Remove correlation_time and white."
        elif entry.velocity and (entry.white or (entry.deviation and not entry.correlation_time)):
            yield f"{key}: a wall cannot move like white noise. Give a correlation_time, and no `white`."


def _setpoints(case: Case) -> Iterator[str]:
    for name, (low, high) in case.setpoint.items():
        if not low < high:
            yield f"setpoint.{name} is the range [lowest, highest] that the rig must serve. Put the lower first."
    if case.setpoint and not case.sensors.exist:
        yield "A rig holds the set-points, and this case has no sensors. Add some, or remove [setpoint]."


def _outputs(case: Case) -> Iterator[str]:
    names = [output.name for output in case.outputs]
    for index, output in enumerate(case.outputs):
        kinds = [kind for kind in _OUTPUT_KINDS if getattr(output, kind)]
        if len(kinds) != 1:
            yield f"The output {output.name!r} needs exactly one of {', '.join(_OUTPUT_KINDS)}."
        elif case.equation == "burgers" and not output.value:
            yield f"The output {output.name!r} is a {kinds[0]}, which burgers does not have. Use value."
        elif output.heat_transport and case.equation != "boussinesq":
            yield f"The output {output.name!r} needs a temperature. Use boussinesq, or remove it."
        elif output.flux and output.flux.component is not None and case.equation == "navier-stokes":
            yield f"The output {output.name!r} is a flux of volume, which has no component. Remove flux.component."
        if output.name in names[:index]:
            yield f"Two outputs are named {output.name!r}. Rename one."
    if case.equation != "custom":  # its forms may have outputs of their own
        yield from unknown_outputs(case, names)


def unknown_outputs(case: Case, names: list[str]) -> Iterator[str]:
    for key in ("outputs", "squares"):
        for name in getattr(case.cost, key):
            if name not in names:
                cure = suggest(name, names) if names else "Add an [[output]] of that name."
                yield f"cost.{key} weighs {name!r}, which is no output. {cure}"
    for name in (name for name in case.setpoint if name not in names):
        yield f"setpoint.{name} is no output. {suggest(name, names) if names else 'Add an [[output]] of that name.'}"


def _cost(case: Case) -> Iterator[str]:
    cost = case.cost
    if case.equation == "burgers" and cost.state == "enstrophy":
        yield 'cost.state = "enstrophy" needs a velocity field. Use "kinetic-energy" for burgers.'
    if cost.state == "none" and not any([*cost.outputs.values(), *cost.squares.values()]):
        yield 'With cost.state = "none" nothing is left to minimise. Weigh an output in cost.outputs or cost.squares.'
    if cost.state == "none" and (cost.where or cost.target):
        yield 'cost.where and cost.target shape the cost of the state. Remove them, or cost.state = "none".'
    if cost.state == "steady-distance" and cost.target:
        yield 'cost.target and cost.state = "steady-distance" both give a target. Remove one.'


def dimension_problems(case: Case, dimension: int) -> Iterator[str]:
    """What does not fit a mesh of that dimension."""
    if dimension == 1 and case.equation in FLOWS:
        yield f"{case.equation} needs two or three. Give another mesh; in gmsh, with a Physical Surface or Volume."
        return
    if dimension == 1 and any([*(each.groups for each in case.actuator), *(each.moment for each in case.outputs)]):
        yield "A rotation, jets and a moment need two or three. Remove them."
    if any(len(point) != dimension for point in case.sensors.points):
        yield f"Give each of sensors.points {dimension} coordinate(s)."
    yield from _components(case, dimension)


def _profiles(case: Case) -> list[str]:
    """The mesh is not read yet, so the profiles are held to the dimension that most of them have."""
    return min((list(_components(case, dimension)) for dimension in (2, 3)), key=len)


def _components(case: Case, dimension: int) -> Iterator[str]:
    states = {
        "initial.mean": case.initial.mean,
        "initial.parameter_mode": case.initial.parameter_mode,
        "cost.target": case.cost.target,
        "load": case.load,
    } | {f"actuator.{index}.force": actuator.force for index, actuator in enumerate(case.actuator)}
    states |= {f"disturbance.{index}.force": entry.force for index, entry in enumerate(case.disturbance)}
    velocities = {f"disturbance.{index}.velocity": entry.velocity for index, entry in enumerate(case.disturbance)}
    for index, boundary in enumerate(case.boundary):
        key = f"boundary.{index}"
        velocities |= {f"{key}.velocity": boundary.velocity, f"{key}.parameter_mode": boundary.parameter_mode}
        velocities |= {f"{key}.control_modes.{i}": mode for i, mode in enumerate(boundary.control_modes)}
    for key, profile in (states | velocities).items():
        wanted = dimension if case.equation in FLOWS else 1
        wanted += case.equation == "boussinesq" and key in states
        if case.equation != "custom" and profile and len(profile) != wanted:
            example = '"1"' if wanted == 1 else '["1"' + ', "0"' * (wanted - 1) + "]"
            if "control_modes" in key:
                example = f"control_modes = [{example}] for one input"
            yield f"{key} has {len(profile)} component(s), and {case.equation} needs {wanted}: {example}."


def _parameters(case: Case) -> Iterator[str]:
    parameters, named = case.parameters, parameters_in(case.viscosity, *(case.load or ()))
    varied = case.initial.parameter_mode or any(boundary.parameter_mode for boundary in case.boundary)
    if varied and "count" not in parameters.model_fields_set:
        yield "parameters.count is missing. Say how many parameters the parameter_mode has."
    if parameters.count and not (varied or named) and case.equation != "custom":
        yield "No parameter_mode, viscosity or load uses the parameters. Add one, or set parameters.count = 0."
    if named and named[-1] > parameters.count:
        yield f"The viscosity or the load uses mu{named[-1]}. Set parameters.count to at least {named[-1]}."
    elif parameters_in(case.viscosity):
        mean, *slopes = case.viscosity_terms()
        reach = parameters.scale * max(1.0, *case.feedback.reach, case.evaluation.spread)
        reach *= _NORMAL_RANGE if parameters.distribution == "normal" else 1
        if (least := mean - reach * sum(map(abs, slopes))) <= 0:
            yield (
                f"The viscosity falls to {least:.3g} for parameters within +-{reach:g}, where samples are drawn. "
                "Keep it positive: lower parameters.scale, or the factors of mu."
            )


def _inputs(case: Case) -> Iterator[str]:
    inputs = len(case.actuator) + sum(len(entry.control_modes) + len(entry.heaters) for entry in case.boundary)
    lower, upper = case.control.lower or (), case.control.upper or ()
    if case.equation == "custom":  # its forms may have inputs of their own
        inputs = max(len(lower), len(upper))
    wrong = {name: len(b) for name, b in (("lower", lower), ("upper", upper)) if len(b) not in (0, 1, inputs)}
    for name, length in wrong.items():
        yield f"control.{name} has {length} numbers for {inputs} input(s). Give one for all, or one for each."
    if lower and upper and not wrong:
        for index in range(max(len(lower), len(upper))):
            low, high = lower[index % len(lower)], upper[index % len(upper)]
            if low > high:
                yield f"Input {index + 1} has control.lower {low:g} above control.upper {high:g}. Swap them."


def _readings(case: Case) -> Iterator[str]:
    sensors = case.sensors
    for name in dict.fromkeys(name for name in sensors.read_outputs if sensors.read_outputs.count(name) > 1):
        keys = [f"sensors.{key}" for key in ("outputs", "among") if name in getattr(sensors, key)]
        yield f"{' with '.join(keys)} lists {name!r} more than once. List it once."
    if sensors.among and not 0 < (sensors.count or 0) <= len(sensors.among):
        yield f"Set sensors.count to how many of the {len(sensors.among)} outputs in sensors.among are to be read."
    if sensors.among and (sensors.where or sensors.wall):
        yield "sensors.among lists all the places for sensors. Remove sensors.where and sensors.wall, or that list."
    if (sensors.where or sensors.wall) and sensors.outputs and sensors.count is None and not sensors.points:
        yield (
            "sensors.where and sensors.wall limit where sensors are placed, and beside sensors.outputs none is. "
            "Set sensors.count, or remove them."
        )


def _mesh(case: Case) -> Iterator[str]:
    for name in ("size", "order"):
        if getattr(case.mesh, name) is not None and not case.mesh.file.lower().endswith(".geo"):
            yield f"mesh.{name} applies to .geo files, and {case.mesh.file} is already a mesh. Remove it."
