"""Which of the bench's readings a rig takes."""

from typing import TYPE_CHECKING

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.estimation.sensors import for_each_sensor
from spod_fenicsx.synthesis.rig.identification import receptive_directions
from spod_fenicsx.synthesis.rig.laws import train_law
from spod_fenicsx.synthesis.rig.placement import Regime, fewest, place

if TYPE_CHECKING:
    from spod_fenicsx.synthesis.rig.parts import RigDesign


def places_for(plan: "RigDesign") -> list[int]:
    settings, total = plan.bench.settings, len(plan.scales)
    if not settings.to_place:
        return list(range(total))
    given = list(range(total - len(settings.outputs), total))
    return place(_regimes(plan), settings.to_place, given)


def enough_sensors(plan: "RigDesign") -> list[int]:
    """The fewest of the rig's own readings that tell nearly as much as all of them, the most telling first."""
    return [plan.places.index(index) for index in fewest(_regimes(plan), plan.places)]


def _regimes(plan: "RigDesign") -> list[Regime]:
    """At rest and at the start: a calm wake shows its waves far downstream, and a developed one near the body."""
    plant, errors, prior = plan.plant, plan.errors, plan.spread + plan.jumps
    modes, size, u = len(plant.rest), len(prior), plant.held[:, 0]
    growing = np.pad(receptive_directions(plant.model) @ plant.axes, ((0, 0), (size - modes, 0)))
    # Beside the control, the filter needs what grows, and to predict it the whole state.
    needs = (1.0, _sensitivity(plan)), (1.0, growing.T @ growing), (0.2, np.pad(np.eye(modes), (size - modes, 0)))
    weight = np.sum([share * need / (np.vdot(need, prior) or 1.0) for share, need in needs], axis=0)
    noise, unresolved = _deviations(plan) ** 2, np.mean(errors.misses**2, axis=0)

    def regime(x: Array, level: float) -> Regime:
        transition = plant.dynamics.transition(*plant.dynamics.step(x, np.zeros(modes), u)[1:], size)
        rows = plant.slopes(np.concatenate([[1.0], x, u]))[:, 1 : 1 + size]
        process = plan.wander + plan.inflation * level * errors.process
        return Regime(transition, process, weight, rows, noise + plan.caution * level * unresolved)

    return [regime(plant.at_rest, errors.typical_level), regime(plan.starts.mean(axis=0), 1.0)]


def _deviations(plan: "RigDesign") -> Array:
    """Of each reading's noise. A sensor that is not yet placed has the mean of those that are given for such."""
    settings = plan.bench.settings
    if settings.deviation is None:
        return settings.noise * plan.scales
    if not settings.to_place:
        return for_each_sensor(settings.deviation, len(plan.scales), "deviation")
    given = for_each_sensor(settings.deviation, settings.to_place + len(settings.outputs), "deviation")
    placed, own = np.split(given, [settings.to_place])
    return np.append(np.full(len(plan.scales) - len(own), placed.mean()), own)


def _sensitivity(plan: "RigDesign") -> Array:
    """The mean of K' K over the runs, for K = du/dx."""
    visited = plan.visited
    points = np.insert(visited[:: max(1, len(visited) // 40)], [0, 0], [1.0, 0.0], axis=1)
    slopes = train_law(plan).slopes(points)[:, :, 2:]
    return np.einsum("pij,pik->jk", slopes, slopes) / len(points)
