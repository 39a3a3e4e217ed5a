"""What a reduced model's provenance says of the plant behind it."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.reduced.model import ReducedModel

# A closed loop has diverged once its running cost passes this multiple of the problem's scale.
_DIVERGENCE = 100


def divergence_level(model: ReducedModel, z: Array, mu: Array | None) -> float:
    """The running cost at which a run from z has diverged: 100 times the problem's scale.

    That scale is the highest running cost in training, or what any state as large as z could cost if that is more:
    the first running cost itself may be small by chance. Without training runs there is a hundred times more room.
    """
    split = 1 + model.parameters
    states = slice(split, split + model.modes)
    w = np.concatenate([model.measurement.augmented(mu), z, np.zeros(model.inputs)])
    scale = max(abs(w @ model.cost @ w), np.linalg.norm(model.cost[states, states]) / np.sqrt(model.modes) * (z @ z))
    if (seen := model.provenance.get("peak_running_cost")) is not None:
        return _DIVERGENCE * max(scale, seen)
    # A forced model may start from rest, which says nothing of its scale.
    return float(_DIVERGENCE**2 * scale if model.rests_at_origin and scale else np.inf)


def held_control(model: ReducedModel) -> Array:
    """The control of the steady state that the basis was built around, and otherwise none."""
    return np.array(model.provenance.get("steady", {}).get("u", model.bounds.clip(np.zeros(model.inputs))))


def is_unstable(model: ReducedModel) -> bool:
    """Whether a mode of the steady state that the basis was built around grows. If that is unknown, it may."""
    growth = max((real for real, _ in model.provenance.get("eigenvalues", [])), default=np.inf)
    return bool(growth * model.grid.dt * model.grid.steps > 0.1)


def decays_along_a_line(model: ReducedModel) -> bool:
    """Whether runs come to rest at the origin without turning. Unlike a wake's spiral, they show few directions."""
    _, frequency = max(model.provenance.get("eigenvalues", []), default=(0.0, 0.0))
    return model.rests_at_origin and abs(frequency) * model.grid.dt * model.grid.steps < np.pi
