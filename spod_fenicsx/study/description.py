"""What a controller's file says of the hardware, for someone who has the plant but not the case."""

from contextlib import suppress

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.exporters.wiring import Entry, wiring_from
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.timing import Timing
from spod_fenicsx.fem.equations.interface import Output, listed
from spod_fenicsx.fem.model import FullModel


def add_hardware(full: FullModel, controller: Controller) -> bool:
    """Give a rig's info its description, and any other's the rate limit. Returns whether it lacked that. Collective."""
    info, control = controller.info, full.case.control
    if isinstance(controller, Rig):
        if lacks := "description" not in info:
            info["description"] = describe(full, controller)
    elif lacks := control.rate is not None and "rate_limit" not in info:
        period = Timing.of(control, full.grid.dt, full.bounds.inputs).hold * full.grid.dt
        info["rate_limit"] = {"rate": np.full(full.bounds.inputs, control.rate).tolist(), "period": period}
    return lacks


def describe(full: FullModel, rig: Rig) -> Entry:
    """JSON-able data for `rig.info["description"]`: the case's wiring, and what only the full model knows. Collective.

    That is where the boundary groups lie, what each sensor reads in the steady state, and where each input acts.
    Boxes are [lowest corner, highest corner].
    """
    whole, entries, forces = full.whole, rig.sensors.entries, len(full.equation.controls)
    points, components = whole.coordinates[entries].tolist(), whole.layout.components[entries].tolist()
    wiring = wiring_from(
        full.case, rig, points, components, forces - sum(bool(each.force) for each in full.case.actuator)
    )
    outputs = {output.name: output for output in full.equation.outputs}
    for sensor in wiring["sensors"]:
        if "quantity" not in sensor:
            sensor |= _own_output(outputs[sensor["name"]])
    with suppress(NumericalError):  # the description then names no steady readings
        for sensor, reading in zip(wiring["sensors"], _steady_readings(full, rig), strict=True):
            sensor["steady"] = float(reading)
    for index, entry in enumerate(wiring["inputs"]):
        entry |= _footprint(whole, 1 + full.parameters + index, is_load=index < forces)
    if full.equation.constraint is not None:
        wiring["pressure_level"] = "mean" if (whole.boundary.dofs >= whole.dofs).any() else "outflow"
    groups = sorted({group for entry in wiring["sensors"] + wiring["inputs"] for group in entry.get("groups", ())})
    mesh = full.domain.data
    return wiring | {"domain": _box(mesh.points), "groups": {name: _box(mesh.facet_points([name])) for name in groups}}


def _box(points: Array) -> list[list[float]]:
    rows = points.reshape(-1, points.shape[-1])
    return [rows.min(axis=0).tolist(), rows.max(axis=0).tolist()]


def _steady_readings(full: FullModel, rig: Rig) -> Array:
    """At mu = 0 and without control."""
    mu, u = np.zeros(full.case.parameters.count), np.zeros(full.bounds.inputs)
    y = full.steady_state(mu)
    outputs = dict(zip(full.output_names, full.at(mu).outputs(y, u, u), strict=True))
    return np.append(full.layout.entries(y, rig.sensors.entries), [outputs[name] for name in rig.sensors.outputs])


def _own_output(output: Output) -> Entry:
    """One of a custom equation. Its forms and fields are Python, so only its kind and place can be told."""
    if output.value is not None:
        found = {"quantity": "state", "position": list(map(float, output.value[0])), "component": int(output.value[1])}
    elif output.multiplier is not None:
        found = {"quantity": "pressure", "position": list(map(float, output.multiplier))}
    elif output.reaction is not None:
        found = {"quantity": "reaction", "groups": list(map(str, listed(output.reaction[0])))}
    else:
        found = {"quantity": "functional"}
    return found | {"scale": float(output.scale)}


def _footprint(whole: FullModel, column: int, *, is_load: bool) -> Entry:
    """At u = 1: the box in which the input acts, and the integral of a load or the largest of boundary values."""
    field = whole.sources[:, column].copy()
    if not is_load:
        field[whole.boundary.dofs] = whole.boundary.values[:, column]
    values, nodes = field[: whole.dofs].reshape(-1, whole.layout.width), whole.coordinates[:: whole.layout.width]
    sizes = np.linalg.norm(values, axis=1)
    found = {"support": _box(nodes[sizes >= 1e-3 * sizes.max()])}
    if is_load:
        return found | {"integral": values.sum(axis=0).tolist()}
    return found | {"peak": values[sizes.argmax()].tolist(), "peak_position": nodes[sizes.argmax()].tolist()}
