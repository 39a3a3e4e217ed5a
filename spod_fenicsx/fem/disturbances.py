"""Inputs that nobody commands: forces and wall velocities that follow a given signal or a random process."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
import ufl

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.expression import Expression, evaluate_profile
from spod_fenicsx.case.physics import Disturbance
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.discretisation import Discretisation
from spod_fenicsx.fem.equations.boundary import group_dofs, has_net_flux
from spod_fenicsx.fem.equations.geometry import function_of, integral
from spod_fenicsx.fem.equations.navier_stokes import field_of, flow_measure


@dataclass(frozen=True)
class Forcing:
    """In one time step: the `load` (size,), what is added to the boundary `values`, and their `inertia` (dofs,),
    the load that accelerates the fluid along with them. `d` has a number for each disturbance that is not white."""

    load: Array
    values: Array
    inertia: Array
    d: Array


class Disturbances:
    """Disturbance j is its profile times d_j(t). Building it is collective.

    A random d is the Ornstein-Uhlenbeck process with the covariance deviation^2 exp(-|s| / correlation_time), or
    without that time white noise with the covariance deviation^2 delta(s). A `white` force has an independent d at
    every point and in every component, so its covariance has the factor delta(x - x') too.
    """

    def __init__(self, model: Discretisation) -> None:
        self._model, self._entries = model, model.case.disturbance
        layout, shaped = model.layout, [entry for entry in self._entries if not entry.white]
        self._weights = model.scales.weights[layout.of.components]
        self._loads = np.zeros((layout.size, len(shaped)))
        self._values = np.zeros((len(model.boundary.dofs), len(shaped)))
        for column, entry in enumerate(shaped):
            if entry.force:
                self._loads[:, column] = self._load(entry)
            else:
                self._values[:, column] = layout.part(self._wall_values(entry))[model.boundary.dofs]
        self._inertia = np.zeros((model.dofs, len(shaped)))
        if any(entry.velocity for entry in shaped):
            model.set_parameters(None)
            self._inertia = model.mass @ model.newton.extend(np.zeros(layout.size), self._values)[: model.dofs]
        self._white = {j: self._white_amplitudes(entry) for j, entry in enumerate(self._entries) if entry.white}

    def realisation(self, seed: int, *, random_only: bool = False) -> Iterator[Forcing]:
        """The forcing at the end of each step from t = 0, the same on any number of ranks."""
        layout, dt = self._model.layout, self._model.grid.dt
        processes = [
            _process(entry, dt, np.random.default_rng([seed, j]), self._white[j].shape if entry.white else ())
            for j, entry in enumerate(self._entries)
        ]
        shaped = [j for j, entry in enumerate(self._entries) if not entry.white]
        active = np.array([not (random_only and self._entries[j].signal) for j in shaped])
        earlier = None
        for values in zip(*processes, strict=True):
            d = active * np.array([values[j] for j in shaped])
            if earlier is not None:
                load = self._loads @ d
                for j, amplitudes in self._white.items():
                    load[: layout.state_size] += layout.share(amplitudes * values[j])
                yield Forcing(load, self._values @ d, self._inertia @ (d - earlier) / dt, d)
            earlier = d

    def _load(self, entry: Disturbance) -> Array:
        model, assembler, force = self._model, self._model.assembler, entry.force or ()
        self._require_acting(model.whole.interpolate(force))
        function = function_of(model.domain, field_of(force), tuple(assembler.test.ufl_shape))
        load = assembler.vector(assembler.compile(ufl.inner(function, assembler.test) * flow_measure(model.domain)))
        load[: model.dofs] *= model.layout.part(self._weights)
        return load

    def _white_amplitudes(self, entry: Disturbance) -> Array:
        """Whole. White noise loads a node by the root of its volume, taken from the diagonal of the mass matrix."""
        model, assembler, profile = self._model, self._model.assembler, self._model.whole.interpolate(entry.force)
        self._require_acting(profile)
        mass = assembler.compile(ufl.inner(assembler.trial, assembler.test) * model.domain.dx)
        volumes = model.layout.whole_load(assembler.state_matrix(mass).diagonal())
        volumes *= model.layout.width * integral(model.domain, 1 * model.domain.dx) / volumes.sum()
        return self._weights * profile * np.sqrt(volumes)

    def _wall_values(self, entry: Disturbance) -> Array:
        whole, velocity = self._model.whole, entry.velocity or ()
        if len(velocity) > whole.layout.width:
            raise InputError(f"A disturbance's velocity has {len(velocity)} components. Give {whole.layout.width}.")
        nodes = group_dofs(whole.assembler, entry.group).reshape(-1, whole.layout.width)[:, : len(velocity)]
        values = np.zeros(whole.layout.size)
        values[nodes] = evaluate_profile(velocity, whole.coordinates[nodes[:, 0]])
        self._require_acting(values)
        if np.delete(values, whole.boundary.dofs).any():
            raise InputError(
                f"A disturbance sets a velocity on {', '.join(map(repr, entry.group))}, where the case leaves it free. "
                "Give that group a velocity in its [[boundary]], or use a force."
            )
        if (whole.boundary.dofs >= whole.dofs).any() and has_net_flux(whole.assembler, values[:, None]).any():
            raise InputError("The flow is enclosed, and a disturbance's velocity has a net flux. Balance it.")
        return values

    @staticmethod
    def _require_acting(values: Array) -> None:
        if not values.any():
            raise InputError("A disturbance's profile is zero at every node. Move or widen it.")


def _process(entry: Disturbance, dt: float, generator: np.random.Generator, shape: tuple[int, ...]) -> Iterator[Array]:
    """d(0), d(dt), ... A random one is stationary from the start, and white noise is its mean over each step."""
    if entry.signal is not None:
        signal = Expression(entry.signal, ("t",))
        yield from (signal(t=k * dt) for k in count())
    deviation, time = entry.deviation or 0.0, entry.correlation_time
    kept, size = (np.exp(-dt / time), deviation) if time else (0.0, deviation / np.sqrt(dt))
    d = size * generator.standard_normal(shape)
    while True:
        yield d
        d = kept * d + size * np.sqrt(1 - kept**2) * generator.standard_normal(shape)
