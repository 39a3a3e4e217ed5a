"""What a rig's readings and inputs are, as plain data that needs neither a mesh nor a solver.

A study stores it as `rig.info["description"]`, with what only its full model knows (see study.description).
An entry that is not known is left out.
"""

import tomllib
from collections.abc import Iterator, Sequence
from typing import Any

from spod_fenicsx.case.fields import FREE
from spod_fenicsx.case.physics import Actuator, Quantity
from spod_fenicsx.case.rules import FLOWS
from spod_fenicsx.case.schema import Case
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.reduced import ReducedModel

type Entry = dict[str, Any]
"""A sensor, an input or the whole wiring. Sensors have a `quantity` and inputs a `kind`, unless that is not known."""


def wiring_of(rig: Rig, model: ReducedModel | None = None) -> Entry:
    """The rig's own description. An older file has none: `model`, its run folder's, then gives the case."""
    if "description" in rig.info:
        found = dict(rig.info["description"])
        return found | {"dimension": len(found["domain"][0])} if "domain" in found else found
    if model is None or not model.provenance.get("case"):
        return wiring_from(None, rig, rig.info.get("points", []), rig.info.get("components", []))
    # Not load_case: the mesh need not be on this machine.
    case, entries = Case.model_validate(tomllib.loads(model.provenance["case"])), rig.sensors.entries
    found = wiring_from(case, rig, model.coordinates[entries].tolist(), model.components[entries].tolist())
    return found | {"dimension": model.coordinates.shape[1]}


def wiring_from(
    case: Case | None,
    rig: Rig,
    points: Sequence[Sequence[float]],
    components: Sequence[int],
    own_forces: int | None = None,
) -> Entry:
    """`points` and `components` are those of the rig's entries of the state.

    `own_forces` counts the `controls` of a custom equation, which come before the case's inputs.
    """
    sensors = [_point_value(case, point, component) for point, component in zip(points, components, strict=True)]
    sensors += [{} for _ in range(len(rig.sensors.entries) - len(sensors))]
    outputs = {entry.name: _output(case, entry) for entry in case.outputs} if case else {}
    sensors += [{"name": name} | outputs.get(name, {}) for name in rig.sensors.outputs]
    if case is None:
        return {"sensors": sensors, "inputs": [{} for _ in range(rig.bounds.inputs)]}
    viscosity = case.viscosity_terms()
    return _known(
        equation=case.equation,
        viscosity=viscosity[0] if viscosity else None,
        pressure_level=_pressure_level(case),
        sensors=sensors,
        inputs=_inputs(case, rig.bounds.inputs, own_forces),
    )


def _known(**values: Any) -> Entry:
    """Without the entries that are None, and with the lists that JSON would give back."""
    return {key: list(v) if isinstance(v, tuple) else v for key, v in values.items() if v is not None}


def _names(groups: Sequence[str | int]) -> list[str]:
    return list(map(str, groups))


def _point_value(case: Case | None, point: Sequence[float], component: int) -> Entry:
    quantity = "state"
    if case is not None and case.equation in FLOWS:
        quantity = "velocity" if component < len(point) else "temperature"
    return {"quantity": quantity, "position": list(point), "component": component}


def _output(case: Case, entry: Quantity) -> Entry:
    if entry.value:
        found = _point_value(case, entry.value.point, entry.value.component)
    elif entry.force:
        found = _known(quantity="force", groups=_names(entry.force.group), direction=entry.force.direction)
    elif entry.moment:
        found = _known(quantity="moment", groups=_names(entry.moment.group), centre=entry.moment.centre)
    elif entry.flux:
        quantity = "volume flux" if case.equation == "navier-stokes" else "diffusive flux"
        found = _known(quantity=quantity, groups=_names(entry.flux.group), component=entry.flux.component)
    elif entry.heat_transport:
        found = _known(quantity="heat transport", direction=entry.heat_transport)
    else:
        found = _known(quantity="pressure", position=entry.pressure)
    return found | {"scale": entry.scale}


def _pressure_level(case: Case) -> str | None:
    """Where the pressure's zero is: at an "outflow", or in its "mean" over an enclosed domain."""
    if any(entry.outflow for entry in case.boundary):
        return "outflow"
    may_be_open = any(FREE in (entry.velocity or ()) for entry in case.boundary)
    return "mean" if case.equation in FLOWS and not may_be_open else None


def _inputs(case: Case, count: int, own_forces: int | None) -> list[Entry]:
    """In the order of the full model: forces before boundary values, and in each the equation's before the case's."""
    forces = [_known(kind="body force", profile=each.force) for each in case.actuator if each.force]
    walls = [_moving_wall(each) for each in case.actuator if not each.force]
    if case.equation == "burgers":
        return [*_boundary_inputs(case), *forces, *walls]
    if case.equation != "custom":
        return [*forces, *_boundary_inputs(case), *walls]
    own: list[Entry] = [{} for _ in range(count - len(forces) - len(walls))]
    if own_forces is None and own:  # so the place of the case's forces among them is not known
        forces = [{} for _ in forces]
    return [*own[: own_forces or 0], *forces, *own[own_forces or 0 :], *walls]


def _boundary_inputs(case: Case) -> Iterator[Entry]:
    for entry in case.boundary:
        kind = "flux" if case.equation == "burgers" else "velocity"
        for mode in entry.control_modes:
            yield _known(kind=kind, groups=_names(entry.groups), profile=mode, added_to=entry.velocity)
    for entry in case.boundary:
        base = None if entry.temperature is None else [entry.temperature]
        for heater in entry.heaters:
            yield _known(kind="temperature", groups=_names(entry.groups), profile=[heater], added_to=base)


def _moving_wall(actuator: Actuator) -> Entry:
    shape = actuator.jets or actuator.rotation
    kind = "jets" if actuator.jets else "rotation"
    return _known(kind=kind, groups=_names(actuator.groups), centre=shape and shape.centre)
