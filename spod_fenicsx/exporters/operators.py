"""The reduced model's operators by name, and its linearisation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.exporters.datasheet import period_of
from spod_fenicsx.exporters.linear_rig import linear_rig
from spod_fenicsx.extras import require
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import FORMAT_VERSION, PathLike, atomic_file, write_arrays


def named_operators(model: ReducedModel, mu: ArrayLike | None = None) -> dict[str, Any]:
    """`model.operators(mu)`, the blocks of the running cost, and the maps to the mesh.

    The running cost is z'Qz + 2 z'Nu + u'Ru + 2 q'z + 2 r'u + c.
    The blocks X_mu give X at any mu, when their last axis is contracted with [1, mu]; for f and c, two axes.
    Output i is w' output_forms[i] w + output_feedthrough[i] . (u - u_previous), with w = [1, mu, z, u].
    """
    split = 1 + model.parameters
    m, z, u = slice(split), slice(split, split + model.modes), slice(split + model.modes, None)
    given, cost = model.measurement.augmented(mu), model.cost
    entries = model.operators(mu) | {
        "Q": cost[z, z],
        "N": cost[z, u],
        "R": cost[u, u],
        "q": cost[z, m] @ given,
        "r": cost[u, m] @ given,
        "c": given @ cost[m, m] @ given,
        "mu": given[1:],
        "f_mu": model.dynamics[:, m, m],
        "C_mu": model.hessians[:, z, m] * (np.arange(split) > 0),
        "B_mu": model.hessians[:, u, m],
        "q_mu": cost[z, m],
        "r_mu": cost[u, m],
        "c_mu": cost[m, m],
    }
    stored = model.arrays()
    copied = ("basis", "projector", "lifting", "singular_values", "coordinates", "components")
    stepping = ("dt", "steps", "scheme", "lower", "upper", "deim_", "output_", "rate_weight")
    return entries | {name: value for name, value in stored.items() if name.startswith(copied + stepping)}


def write_npz(path: PathLike, operators: dict[str, Any]) -> None:
    write_arrays(path, "set of operators", operators)


def write_mat(path: PathLike, operators: dict[str, Any]) -> None:
    from scipy.io import savemat

    # MATLAB's integer types do not mix with doubles: dt * steps would be rounded.
    arrays = {name: np.asarray(value) for name, value in (operators | {"format_version": FORMAT_VERSION}).items()}
    arrays = {name: value if value.dtype.kind == "U" else value.astype(float) for name, value in arrays.items()}
    with atomic_file(path) as stream:
        savemat(stream, arrays, oned_as="column")


def linearised(model: ReducedModel, mu: ArrayLike | None, reference: ArrayLike | None) -> dict[str, Array]:
    """A and B at the steady state z_steady that the constant control u_steady = reference holds."""
    u = model.bounds.clip(np.zeros(model.inputs)) if reference is None else np.ravel(reference)
    if u.shape != (model.inputs,) or u.dtype.kind not in "fiu" or not np.isfinite(u).all():
        raise InputError(f"The reference must be {model.inputs} finite number(s), one for each input.")
    system = model.at(mu)
    z = system.steady_state(u, np.zeros(model.modes))
    jacobian = system.linearise(z, u)[1]
    return {"A": jacobian[:, : model.modes], "B": jacobian[:, model.modes :], "z_steady": z, "u_steady": u}


def state_space(
    model: ReducedModel | Controller, mu: ArrayLike | None = None, reference: ArrayLike | None = None
) -> Any:
    """The continuous-time `control.StateSpace` about the steady state of the constant control `reference`.

    Its states and outputs are z - z*, and its inputs u - reference. The reference is zero by default.
    For a rig in place of the model, it is the discrete-time system from the readings to the command, both as
    deviations from the state in which the rig comes to rest.
    """
    control = require("control")
    if isinstance(model, Controller):
        if not isinstance(model, Rig) or reference is not None:
            raise InputError("Of the controllers, only a rig has a state space, and it takes no reference.")
        linear = linear_rig(model, mu)
        return control.ss(*(linear[name] for name in "ABCD"), dt=period_of(model))
    linear = linearised(model, mu, reference)
    return control.ss(linear["A"], linear["B"], np.eye(model.modes), 0)
