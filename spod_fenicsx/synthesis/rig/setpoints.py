"""A rig's set-points, from the filter's model linearised at the target."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.estimation.filter import Filter
from spod_fenicsx.feedback.estimation.setpoints import SetPoints
from spod_fenicsx.feedback.laws.target import discounted_riccati

if TYPE_CHECKING:
    from spod_fenicsx.synthesis.rig.parts import RigDesign


def design_setpoints(plan: "RigDesign", estimator: Filter) -> SetPoints:
    """Of the steady states that give the outputs, it takes that with the least control."""
    model, plant, names, read = plan.plant.model, plan.plant, tuple(plan.bench.setpoints), plan.bench.settings.outputs
    given, modes, first = 1 + plant.parameters, len(plant.rest), len(estimator.noise) - len(read)
    embedding = block_diag(plant.embedding, np.eye(model.inputs))
    places = np.array([first + read.index(name) if name in read else -1 for name in names])
    projected = 2 * embedding.T @ model.outputs.forms[[model.outputs.names.index(name) for name in names]] @ embedding
    forms = np.where(places[:, None, None] >= 0, estimator.sensing[places], projected)

    rests = np.vstack([np.eye(given), plant.rest, plant.held])
    slopes, jacobian = forms @ rests[:, 0], (plant.dynamics.hessians @ rests[:, 0])[:, given:]
    steady = np.vstack([-np.linalg.lstsq(jacobian[:, :modes], jacobian[:, modes:])[0], np.eye(model.inputs)])
    gains = slopes[:, given:] @ steady
    sizes = np.abs(gains).max(axis=1) + 1e-300
    moves = steady @ np.linalg.pinv(gains / sizes[:, None], rcond=1e-6) / sizes
    if not np.allclose(np.diag(slopes[:, given:] @ moves), 1):
        raise NumericalError(f"The inputs cannot hold {', '.join(names)} at will. Add actuators, or hold fewer.")

    ranges = np.array(list(plan.bench.setpoints.values()))
    widths = np.ptp(ranges, axis=1)
    response = _response_time(plan, jacobian, slopes[:, given:] / widths[:, None], moves * widths)
    natural = slopes @ rests * np.append(0.5, np.ones(given - 1))
    shifts = np.pad(moves[:modes], ((plant.parameters, 0), (0, 0)))
    rate = min(1.0, plan.bench.timing.hold * model.grid.dt / response)
    return SetPoints(names, ranges, natural, shifts, moves[modes:], places, forms, rate)


def _response_time(plan: "RigDesign", jacobian: Array, slopes: Array, moves: Array) -> float:
    """The largest |G(i w) - I| / w, where G leads from the set-points to the outputs under the LQR.

    By the small-gain theorem, an integrator with a longer time constant than this leaves the loop stable.
    """
    grid, timing, modes = plan.model.grid, plan.bench.timing, len(jacobian)
    gain = discounted_riccati(jacobian, plan.cost_weights(), grid, plan.receding.discount)[0]
    closed, pushed = np.vstack([np.eye(modes), gain]), moves[modes:] - gain @ moves[:modes]
    omega = np.geomspace(0.1 / grid.steps, np.pi / timing.hold, 200)[:, None, None] / grid.dt
    states = np.linalg.solve(1j * omega * np.eye(modes) - jacobian @ closed, jacobian[:, modes:] @ pushed + 0j)
    late = np.exp(-1j * omega * grid.dt * (timing.hold + timing.delay + timing.lag))
    responses = late * (slopes @ closed @ states + slopes[:, modes:] @ pushed)
    return float(np.max(np.linalg.norm(responses - np.eye(len(slopes)), 2, axis=(1, 2)) / omega[:, 0, 0]))
