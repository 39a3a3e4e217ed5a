"""Where an actuator or a sensor has most effect on the modes that grow.

A point force drives a mode in proportion to the adjoint mode there, and a point sensor sees the mode itself.
Feedback from a sensor to a force in the same place moves the eigenvalue in proportion to the product of the two.
Source: Giannetti and Luchini, J. Fluid Mech. 581 (2007).
"""

from dataclasses import dataclass

import numpy as np

from spod_fenicsx.analysis.linear_model import LinearModel
from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.linearisation import spectrum_at


@dataclass(frozen=True)
class Placement:
    """At each of the `nodes`, the effect of a force and of a sensor there. Each has a maximum of one.

    They are root mean squares over the `count` modes that grow, or belong to the leading mode if none does.
    """

    nodes: Array
    actuator: Array
    sensor: Array
    count: int


def placement(linear: LinearModel) -> Placement:
    """Collective."""
    full, count = linear.full, int(linear.spectrum.growing.sum())
    adjoint = spectrum_at(full, linear.mu, linear.state, max(1, count), adjoint=True)
    width = full.layout.width

    def effect(modes: Array) -> Array:
        scaled = modes / full.scales.sizes[full.layout.components, None]
        squares = np.sum(np.abs(scaled.reshape(-1, width, modes.shape[1])) ** 2, axis=1)
        mean = np.sqrt(np.mean(squares / squares.max(axis=0), axis=1))
        return mean / mean.max()

    return Placement(
        full.coordinates[::width], effect(adjoint.modes), effect(linear.spectrum.modes[:, : max(1, count)]), count
    )
