"""What a run without end needs of a basis, and optima of one horizon never visit: the steady state and its dynamics."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.sampling import at_end_of_range
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.linearisation import spectrum_at
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.optimal import simulate
from spod_fenicsx.optimal.model import accuracy_for
from spod_fenicsx.storage import read_arrays, write_arrays
from spod_fenicsx.study.samples import Sample
from spod_fenicsx.study.workspace.context import Context

logger = logging.getLogger(__name__)

# A pulse of this share of the control in training is large enough to solve for, and small enough to act linearly.
_PULSE = 0.02
# Eigenvalues that differ by less than this share are copies of one.
_REPEATED = 1e-4


@dataclass(frozen=True)
class Neighbourhood:
    """At mu = 0: a steady state less its lifting, and its control; both are empty if none was found.

    `directions` (dofs, count) have unit norm or less. `eigenvalues` are those of the least stable steady state.
    `receptive` (dofs, count) are the adjoints of the modes that grow.
    """

    steady: Array
    control: Array
    eigenvalues: Array
    directions: Array
    receptive: Array

    @classmethod
    def without_steady_state(cls, directions: Array) -> Self:
        return cls(np.zeros(0), np.zeros(0), np.zeros(0), directions, directions[:, :0])


def neighbourhood(context: Context, training: Sequence[Sample]) -> Neighbourhood:
    """Steady states, their unstable eigenmodes, their responses to each input, and a run without control."""
    path = context.folder.snapshots / f"neighbourhood-{_key(context, training)}.npz"
    if (stored := context.read_for_all(path, _read)) is not None:
        return stored
    full, workers = context.full, context.workers
    controls = workers.on_root(lambda: np.array([sample.controls() for sample in training]))
    plateau = np.median(controls[:, full.grid.steps // 3 : 2 * full.grid.steps // 3 + 1], axis=(0, 1))
    size = np.sqrt(np.mean(controls**2, axis=(0, 1)))
    mus = [np.zeros(context.case.parameters.count)]
    if full.parameters:  # the dynamics differ most at the ends of the range
        mus += [at_end_of_range(context.case, mus[0], upper=upper) for upper in (False, True)]

    def explore(index: int) -> Neighbourhood:
        if index == len(mus):
            found = Neighbourhood.without_steady_state(_drift(full, training[0].mu))
        else:
            found = _about_steady_state(full, mus[index], plateau, np.where(size > 0, size, 1.0))
        whole = full.layout.whole
        steady = whole(found.steady) if len(found.steady) else found.steady
        return replace(found, steady=steady, directions=whole(found.directions), receptive=whole(found.receptive))

    parts = workers.map(explore, range(len(mus) + 1), "Steady states and their dynamics")
    directions = np.hstack([part.directions * (1.0 if i in (0, len(mus)) else 0.5) for i, part in enumerate(parts)])
    values = max((part.eigenvalues for part in parts), key=lambda values: values.real.max(initial=-np.inf))
    receptive = np.hstack([part.receptive for part in parts])
    found = Neighbourhood(parts[0].steady, parts[0].control, values, directions, receptive)
    workers.on_root(write_arrays, path, "neighbourhood", vars(found))
    return found


def _key(context: Context, training: Sequence[Sample]) -> str:
    names = [sample.path.name for sample in training]
    return context.run_keys.of("neighbourhood", names, *context.full.scales.identity)


def _read(path: Path) -> Neighbourhood:
    stored = read_arrays(path, "neighbourhood")
    return Neighbourhood(*(stored[field.name] for field in fields(Neighbourhood)))


def towards_unit_norm(full: FullModel, columns: Array, floor: float = 0.1) -> Array:
    """Each column over its mass norm, or over `floor` times the largest: a decaying run then counts evenly."""
    norms = full.norms(columns)
    return columns / np.maximum(norms, floor * norms.max(initial=0.0) or 1.0)


def _about_steady_state(full: FullModel, mu: Array, plateau: Array, size: Array) -> Neighbourhood:
    system, rest, states = full.at(mu), full.bounds.clip(0 * plateau), []
    for u in (rest, plateau) if full.case.cost.state != "steady-distance" else (rest,):
        with suppress(NumericalError):
            y = full.steady_state(mu, u)
            states.append((system.running_cost(y, u), y, u))
    if not states:
        return Neighbourhood.without_steady_state(np.zeros((full.dofs, 0)))
    _, y, u = min(states, key=lambda state: state[0])
    steady = full.homogeneous(np.array([y, y]), u[None], mu)[:, 1:]
    values, growing, receptive = _growing_modes(full, mu, y)
    groups = []
    if full.norms(steady)[0] > 1e-6 * full.norms((y - full.scales.levels[full.layout.components])[:, None])[0]:
        groups.append(3 * towards_unit_norm(full, steady))
    groups.append(3 * growing)
    for pulse in np.diag(_PULSE * size * np.where(u < full.bounds.upper, 1, -1)):
        with suppress(NumericalError):
            groups += _responses(full, mu, y, u, pulse)
    return Neighbourhood(steady[:, 0], u, values, np.hstack([np.zeros((full.dofs, 0)), *groups]), receptive)


def _growing_modes(full: FullModel, mu: Array, y: Array) -> tuple[Array, Array, Array]:
    """The rightmost eigenvalues, and the real and imaginary parts of all modes that grow and of their adjoints.

    Modes that turn too fast for the time step are left out, since no run of the study shows them.
    """

    def warn(message: str, *details: object) -> None:
        if full.comm.rank == 0:
            logger.warning(message, *details)

    def resolved(values: Array) -> Array:
        return np.abs(values.imag) * full.grid.dt < np.pi

    def parts(values: Array, modes: Array) -> Array:
        grows = (values.real > 0) & resolved(values)
        chosen = _evenly_spanned(full, values[grows], modes[:, grows])
        return np.hstack([chosen.real, chosen.imag])

    try:
        found = spectrum_at(full, mu, y, 2, growing=True)
        count = int(found.growing.sum())
        adjoint = full.eigenmodes(mu, y, count, adjoint=True) if count else (found.values, found.modes)
    except NumericalError as error:
        warn("The steady state's modes are unknown, so the study takes the plant to be unstable. %s", error)
        return np.zeros(0), np.zeros((full.dofs, 0)), np.zeros((full.dofs, 0))
    if len(hidden := found.values[found.growing & ~resolved(found.values)]):
        warn(
            "A mode grows at the angular frequency %.3g, which the time step does not resolve, so the study leaves it "
            "out. If spod stability finds it on a finer mesh too, raise time.steps.",
            hidden[0].imag,
        )
    return found.values[resolved(found.values)], parts(found.values, found.modes), parts(*adjoint)


def _evenly_spanned(full: FullModel, values: Array, modes: Array) -> Array:
    """The modes (dofs, count), with those of each repeated eigenvalue made orthonormal.

    Rounding decides at what angles an eigensolver returns them, and so how much each direction would weigh in a POD.
    """
    same = np.abs(values - values[:, None]) <= _REPEATED * np.abs(values)
    same &= same.T
    if same.sum() == len(values):
        return modes
    gram = modes.conj().T @ (full.mass @ modes)
    energies, axes = np.linalg.eigh(same * (full.layout.sum(gram.real) + 1j * full.layout.sum(gram.imag)))
    # A defective eigenvalue has fewer modes than copies.
    return modes @ (axes / np.sqrt(np.maximum(energies, _REPEATED**2))) @ axes.conj().T


def _responses(full: FullModel, mu: Array, y: Array, u: Array, pulse: Array) -> list[Array]:
    """To a pulse of the control and, by summing that, to a step."""
    steps = max(2, full.grid.steps // 2)
    run = simulate(full.at(mu), y, lambda k, _: u + pulse * (k == 0), steps=steps, accuracy=1e-8)
    held = full.homogeneous(np.array([y, y]), u[None], mu)[:, 1:]
    impulse = full.homogeneous(run.states, run.controls, mu)[:, 1:] - held
    weight = np.sqrt(min(1.0, 25 / steps))
    return [weight * towards_unit_norm(full, columns, 0.01) for columns in (impulse, 0.3 * np.cumsum(impulse, axis=1))]


def _drift(full: FullModel, mu: Array) -> Array:
    """Where the plant goes when a loop lets go, unless it runs away."""
    with suppress(NumericalError):
        run = simulate(full.at(mu), full.initial_state(mu), accuracy=accuracy_for(1e-4))
        if not run.explodes:
            columns = towards_unit_norm(full, full.homogeneous(run.states, run.controls, mu))
            return columns * np.sqrt(min(1.0, 40 / columns.shape[1]))
    return np.zeros((full.dofs, 0))
