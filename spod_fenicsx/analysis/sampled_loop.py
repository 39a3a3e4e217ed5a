"""A linear plant as a rig meets it: through the actuator, the time scheme and one reading in each period."""

from dataclasses import dataclass, replace
from math import ceil, log

import numpy as np

from spod_fenicsx.analysis.state_space import StateSpace
from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.timing import Actuator, Timing
from spod_fenicsx.optimal import Bounds, TimeGrid

# A command is forgotten once the actuator's lag has left this share of it.
_FORGOTTEN = 1e-7


def sampled(plant: StateSpace, grid: TimeGrid, timing: Timing, reads_jumps: bool) -> StateSpace:
    """From the command of one period to the readings at the start of each later one, in discrete time.

    The state is the plant's, as far back as the scheme looks, and then the earlier commands, latest first.
    """
    (size, inputs), (rate, weights) = plant.b.shape, grid.stencil(1)
    delivered, slopes = _pulse_response(timing)
    kept, own = len(delivered), len(weights) * size
    solved = np.linalg.solve(rate * np.eye(size) - plant.a, np.hstack([rate * np.eye(size), plant.b]))
    step, push = np.eye(own, k=-size), np.zeros((own, inputs))
    step[:size], push[:size] = np.kron(weights, solved[:, :size]), solved[:, size:]

    def mixed(shares: Array) -> Array:
        return np.kron(shares, np.eye(inputs))

    # Over [plant's state, this command, earlier commands], of which the last no longer acts.
    moved = np.eye(own, own + (kept + 1) * inputs)
    for shares in delivered.T:
        moved = step @ moved
        moved[:, own:-inputs] += push @ mixed(shares)
    whole = np.vstack([moved, np.eye(kept * inputs, moved.shape[1], own)])
    last = delivered[:, -1]
    jump = np.diff(delivered.ravel(), prepend=0).reshape(delivered.shape)[:, -1] if reads_jumps else slopes[:, -1]
    by_commands = plant.d @ mixed(last) + (plant.rate + 0 * plant.d) @ mixed(jump) / grid.dt
    c = np.hstack([plant.c, np.zeros((len(plant.c), own - size)), by_commands])
    command = np.s_[own : own + inputs]
    return StateSpace(np.delete(whole, command, axis=1), whole[:, command], c, 0 * plant.d)


def _pulse_response(timing: Timing) -> tuple[Array, Array]:
    """(periods, steps of a period): the control and its slope after a unit command that lasts for one period."""
    unlimited = replace(timing, slew=np.array([np.inf]))
    actuator, record = Actuator(unlimited, Bounds(np.array([-np.inf]), np.array([np.inf]))), []
    for period in range(ceil((timing.delay + 1 - timing.lag * log(_FORGOTTEN)) / timing.hold) + 1):
        actuator.give(np.array([float(period == 0)]))
        record += [(actuator.act()[0], actuator.slope[0]) for _ in range(timing.hold)]
    delivered, slopes = np.transpose(record).reshape(2, -1, timing.hold)
    return delivered, slopes


@dataclass(frozen=True)
class SampledLoop:
    """A plant in continuous time, and a `controller` in discrete time from its readings to its commands."""

    plant: StateSpace
    controller: StateSpace
    grid: TimeGrid
    timing: Timing
    reads_jumps: bool

    def eigenvalues(self, gain: float = 1.0, delay: float = 0.0) -> Array:
        """As growth rates and angular frequencies, rightmost first, with a factor on the gain and an added delay."""
        steps = round(self.timing.delay + delay / self.grid.dt, 9)
        plant = sampled(
            self.plant, self.grid, replace(self.timing, gain=gain * self.timing.gain, delay=steps), self.reads_jumps
        )
        multipliers = np.linalg.eigvals(closed(plant, self.controller).a).astype(complex)
        values = np.log(multipliers[np.abs(multipliers) > 1e-9]) / (self.timing.hold * self.grid.dt)
        return values[np.lexsort((-values.imag, -values.real))]


def closed(plant: StateSpace, controller: StateSpace) -> StateSpace:
    """The loop in discrete time, from errors of the readings and of the commands to the readings and the commands."""
    command = np.hstack([controller.d @ plant.c, controller.c])
    a = np.block([[plant.a, np.zeros((len(plant.a), len(controller.a)))], [controller.b @ plant.c, controller.a]])
    a[: len(plant.a)] += plant.b @ command
    readings, inputs = plant.d.shape
    b = np.block([[plant.b @ controller.d, plant.b], [controller.b, np.zeros((len(controller.a), inputs))]])
    c = np.vstack([np.pad(plant.c, ((0, 0), (0, len(controller.a)))), command])
    return StateSpace(a, b, c, np.pad(np.vstack([np.eye(readings), controller.d]), ((0, 0), (0, inputs))))
