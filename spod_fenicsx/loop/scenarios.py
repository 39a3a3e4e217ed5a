"""What a closed loop is put through: a start, a jump of mu, a kick, a dither."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.digest import key_of
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.hardware import AS_STATED, Hardware
from spod_fenicsx.loop.setpoints import Schedule
from spod_fenicsx.reduced import ReducedModel

# A kick's size, as a share of a typical snapshot's.
_KICK = 0.25
_WAVES = 12


@dataclass(frozen=True)
class Trial:
    """A run of `steps` from the initial state at mu. At step `switch`, mu becomes `later_mu` and a kick may come.

    `dither` is the scale of `dither_for` on the control, as a share of the control's size in training.
    An "ideal" actuator takes a command in every step, at once and at any rate.
    """

    mu: Array
    steps: int
    switch: int | None = None
    later_mu: Array | None = None
    kicked: bool = False
    dither: float = 0.0
    actuator: Literal["stated", "ideal"] = "stated"

    @property
    def legs(self) -> list[tuple[int, int, Array]]:
        """(first step, last step + 1, mu) of each part."""
        if self.switch is None:
            return [(0, self.steps, self.mu)]
        later = self.mu if self.later_mu is None else self.later_mu
        return [(0, self.switch, self.mu), (self.switch, self.steps, later)]


@dataclass(frozen=True)
class Scenario:
    """A trial on one of the family of plants. Its `number` seeds the kick, the dither and the noise."""

    number: int
    trial: Trial
    finer: bool = False
    hardware: Hardware = AS_STATED
    from_rest: bool = False
    schedule: Schedule | None = None


def dither_for(trial: Trial, inputs: int, horizon: int, seed: int = 0) -> Array:
    """(steps, inputs): white noise, and steps a third of a horizon long, which show the response to a held control."""
    generator = np.random.default_rng(int(key_of("dither", trial.mu), 16) + seed)
    white, held = generator.standard_normal((2, trial.steps, inputs))
    return white + held[np.arange(trial.steps) // max(1, horizon // 3)]


def smooth_field(full: FullModel, generator: np.random.Generator) -> Array:
    """A whole state of random waves, about as long as the domain is narrow. No basis was built to hold it.

    Its first field has values near one, and the others are in proportion to their sizes.
    """
    points, components = full.whole.coordinates, full.whole.layout.components
    wavenumber = np.pi / np.ptp(points, axis=0).min()
    field = np.zeros(len(points))
    for _ in range(_WAVES):
        phases = generator.uniform(0, 2 * np.pi, components.max() + 1)[components]
        field += np.cos(points @ (wavenumber * generator.standard_normal(points.shape[1])) + phases)
    return full.scales.sizes[components] * field / np.sqrt(np.mean(field**2))


def kick(full: FullModel, model: ReducedModel, generator: np.random.Generator) -> Array:
    """A smooth whole field that a state can take on, a quarter as large as the training snapshots. Collective."""
    field = full.admissible(full.layout.part(smooth_field(full, generator)))
    size = model.provenance.get("snapshot_norm", np.linalg.norm(model.amplitudes))
    return _KICK * size * full.layout.whole(field) / (full.norms(field[:, None])[0] or 1.0)
