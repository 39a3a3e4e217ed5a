"""What a controller reads of a plant, on its own mesh or on any other mesh of the same domain."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError, SpodError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.sensors import Sensors
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.points import state_weights
from spod_fenicsx.reduced import load_model
from spod_fenicsx.storage import PathLike

# In cells. Two meshes of a curved wall differ, so a node of one may lie a little outside the other.
_OUTSIDE = 1.0
# Two meshes of one domain reach equally far along each axis, to this share of its extent.
_EXTENT = 0.02


def sensors_of(controller: Controller) -> Sensors | None:
    return getattr(controller, "sensors", None)


def require_fit(full: FullModel, controller: Controller, mu: Array) -> None:
    parameters, sensors = controller.measurement.parameters, sensors_of(controller)
    if controller.bounds.inputs != full.bounds.inputs or parameters not in (0, len(mu)):
        raise InputError(
            f"The controller has {controller.bounds.inputs} input(s) and {parameters} parameter(s), the "
            f"case {full.bounds.inputs} and {len(mu)}. Use the case that it was built for."
        )
    if missing := set(sensors.outputs if sensors else ()) - set(full.output_names):
        raise InputError(f"The controller reads the outputs {sorted(missing)}. Add them to the case.")


def state_reader(full: FullModel, controller: Controller) -> Callable[[Array], Array]:
    """From a state of the plant to the entries that the controller takes: its sensors', or its whole state."""
    layout, measurement, sensors = full.layout, controller.measurement, sensors_of(controller)
    dofs = measurement.projector.shape[1]
    if measurement.space in ("", full.space_fingerprint):
        measurement.require_size(full.whole.dofs)
        return layout.whole if sensors is None else lambda y: layout.entries(y, sensors.entries)
    if controller.senses is None or (sensors is not None and not len(sensors.entries)):
        return lambda y: np.zeros(dofs if sensors is None else 0)
    if sensors is None:
        nodes = _nodes(full, controller)
        weights = _weights(full, nodes, np.arange(dofs) % layout.width)
        own, given = np.ptp(nodes, axis=0), np.ptp(full.whole.coordinates, axis=0)
        if not np.allclose(given, own, rtol=_EXTENT, atol=0):
            raise InputError(
                f"The controller reads the whole state of a domain that measures {_extent(own)}, and this mesh "
                f"measures {_extent(given)}. Use a mesh of the domain that it was built for."
            )
    else:
        weights = _weights(full, np.array(controller.info["points"]), np.array(controller.info["components"]))
    used = np.unique(weights.indices)
    weights = weights[:, used]
    return lambda y: weights @ layout.entries(y, used)


def _extent(lengths: Array) -> str:
    return " by ".join(f"{length:.3g}" for length in lengths)


def _weights(full: FullModel, points: Array, components: Array) -> sparse.csr_array:
    layout, cure = full.whole.layout, "Use a mesh of the domain that it was built for."
    if points.shape[1] != full.domain.dimension or components.max() >= layout.width:
        raise InputError(f"The controller reads fields that this case lacks. {cure}")
    weights, outside = state_weights(layout, points, components)
    if outside.max() > _OUTSIDE:
        raise InputError(
            f"The controller reads the state at {points[outside.argmax()].tolist()}, outside the mesh. {cure}"
        )
    return weights


def _nodes(full: FullModel, controller: Controller) -> Array:
    """Files of formats 1 and 2 lack their nodes. Those of the built-in cases have the mesh file's own size."""
    if controller.nodes is None:
        mesh = full.case.mesh.model_copy(update={"size": None, "refine": 0})
        with suppress(SpodError), full.with_case(full.case.model_copy(update={"mesh": mesh})) as own:
            if own.space_fingerprint == controller.measurement.space:
                controller.nodes = own.whole.coordinates
    if controller.nodes is None:
        raise InputError(
            "The controller was built on another mesh, and its file does not say where the nodes were. "
            "Run it from its run folder, whose model.npz does, or use the mesh that it was built on."
        )
    return controller.nodes


def read_with_nodes(path: PathLike) -> Controller:
    """A controller's file. One that lacks its nodes takes them from the model.npz of its run folder."""
    controller = read_controller(path)
    if controller.senses == "state" and controller.nodes is None:
        with suppress(InputError):
            model = load_model(Path(path).resolve().parents[1] / "model.npz")
            if model.measurement.space == controller.measurement.space:
                controller.nodes = model.coordinates
    return controller
