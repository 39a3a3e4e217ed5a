"""The full model near a steady state, as a small linear system with the same frequency response.

The basis holds the rightmost modes and, at some frequencies, the exact response and its first derivatives. Each new
frequency first tests the model so far, and an interval is halved until its middle passes.
Source: Antoulas, Beattie and Gugercin, Interpolatory Methods for Model Reduction (2020).
"""

import logging
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from spod_fenicsx.analysis.state_space import StateSpace
from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.linearisation import pencil_at, spectrum_at
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.solvers.arnoldi import orthogonalised
from spod_fenicsx.fem.solvers.harmonic import Harmonic

logger = logging.getLogger(__name__)

_MODES, _FREQUENCIES = 6, 240
# The relative error that passes a test, and the share of an output's peak below which its errors are absolute.
_ERROR, _FLOOR = 1e-3, 1e-5
# Solves at a frequency, for all inputs together.
_MOMENTS = 6
# A vector adds nothing to the basis if less than this share of it is new.
_NEW = 1e-7
_INSTANT = 1e6
_MOST_FREQUENCIES = 150


class LinearModel:
    """Of `full` at the steady `state` of the constant control `u`. Methods are collective, on whole states.

    A change of the state is `basis`' x + `direct` (change of u), where x is the state of `system`.
    """

    def __init__(self, full: FullModel, mu: Array, u: Array) -> None:
        self.full, self.mu, self.u = full, mu, u
        self.state = full.steady_state(mu, u)
        self.spectrum = spectrum_at(full, mu, self.state, _MODES, growing=True)
        self.pencil = pencil = pencil_at(full, mu, self.state)
        # With x = lifting u + an admissible part, that part is driven by load u - E lifting du/dt.
        lifting = full.stokes[:, 1 + full.parameters :]
        self._lifting, self._load = (
            lifting[: full.dofs],
            full.sources[:, 1 + full.parameters :] + pencil.operator @ lifting,
        )
        slopes = [full.outputs.gradient(self.state, mu, weights) for weights in np.eye(len(full.output_names))]
        self._by_state = np.reshape([slope[0] for slope in slopes], (len(slopes), full.dofs))
        self._by_control = np.reshape([slope[1] for slope in slopes], (len(slopes), len(u)))
        self.basis, self._fitted = np.zeros((0, full.dofs)), (np.inf, 0.0)
        self._add(self.spectrum.modes.T)

    def usual_range(self) -> tuple[float, float]:
        """Angular frequencies from well below the slowest mode or the horizon, up to all that a time step resolves."""
        values, grid = self.spectrum.values, self.full.grid
        slowest = np.abs(values[values != 0]).min(initial=2 * np.pi / (grid.dt * grid.steps))
        return float(slowest / 10), float(np.abs(2 * values.imag).max(initial=np.pi / grid.dt))

    @property
    def resonances(self) -> Array:
        """The angular frequencies of the rightmost modes that turn faster than they grow or decay."""
        values = self.spectrum.values
        return np.unique(np.abs(values.imag[np.abs(values.imag) > np.abs(values.real)]))

    def frequencies(self, low: float, high: float) -> Array:
        """Evenly spaced on a logarithmic axis, and closer across each resonance, where a Nyquist plot makes a loop."""
        values = self.spectrum.values[self.spectrum.values.imag > np.abs(self.spectrum.values.real)]
        across = values.imag[:, None] + values.real[:, None] * np.tan(np.linspace(-1.45, 1.45, 24))
        across = across[(low < across) & (across < high) & (values.real != 0)[:, None]]
        return np.unique(np.concatenate([np.geomspace(low, high, _FREQUENCIES), across]))

    def fit(self, low: float, high: float) -> None:
        """Make `system` accurate between these angular frequencies."""
        if not len(self.u) or (self._fitted[0] <= low and high <= self._fitted[1]):
            return
        self._fitted = low, high
        edges = np.geomspace(low, high, int(np.ceil(2 * np.log10(high / low))) + 1)
        peaks = np.max([self._sample(frequency)[1] for frequency in edges], axis=0)
        intervals, count = list(pairwise(edges)), len(edges)
        while intervals:
            if (count := count + 1) > _MOST_FREQUENCIES:
                raise NumericalError(
                    f"The frequency response has too many features near {intervals[-1][0]:.3g} to be resolved. "
                    "Ask for a narrower range of frequencies."
                )
            start, end = intervals.pop()
            errors, sizes = self._sample(middle := np.sqrt(start * end))
            if (errors > _ERROR * np.maximum(sizes, _FLOOR * peaks)).any():
                intervals += [(start, middle), (middle, end)]
        if self.full.comm.rank == 0:
            logger.info("Frequency response: %d states match the full model at %d frequencies", len(self.basis), count)

    def reading(self, read: Callable[[Array], Array], outputs: list[int]) -> StateSpace:
        """The system with other outputs: the linear function `read` of the state, and then some of the case's."""
        system = self.system
        c, d = (np.column_stack([read(state) for state in states]) for states in (self.basis, self.direct.T))
        rate = np.vstack([0 * d, np.asarray(system.rate)[outputs]])
        return StateSpace(
            system.a, system.b, np.vstack([c, system.c[outputs]]), np.vstack([d, system.d[outputs]]), rate
        )

    def _sample(self, frequency: float) -> tuple[Array, Array]:
        """Add a frequency. Returns the earlier errors there and the sizes, of the state and each output by input."""
        pencil, dofs, inputs = self.pencil, self.full.dofs, len(self.u)

        def solved(loads: Array) -> Array:
            return np.array([solver.solve(load)[:dofs] for load in loads.T])

        def weighted(rows: Array) -> Array:
            return pencil.layout.padded(pencil.mass @ rows.T)

        with Harmonic(pencil, frequency) as solver:
            moments = [solved(self._load - 1j * frequency * weighted(self._lifting.T))]
            exact = latest = moments[0] + self._lifting.T
            for _ in range(max(1, _MOMENTS // inputs - 1)):
                latest = solved(weighted(latest / pencil.norms(latest.T).clip(min=1e-300)[:, None]))
                moments.append(latest)
        error = self.basis.T @ self.system.states(np.array([frequency]))[0] + self.direct - exact.T
        outputs = self._by_state @ exact.T + self._by_control + 1j * frequency * self.system.rate
        self._add(np.vstack(moments))
        return (
            np.vstack([pencil.norms(error), np.abs(self._by_state @ error)]),
            np.vstack([pencil.norms(exact.T), np.abs(outputs)]),
        )

    def _add(self, rows: Array) -> None:
        """Extend the basis by the real and imaginary parts of admissible states, and project the equation anew."""
        pencil, basis, count = self.pencil, np.vstack([self.basis, rows.real, rows.imag]), len(self.basis)
        # What is new in a vector may be tiny, and its rounding errors break the constraint. An instant step mends that.
        constrained = pencil.layout.size > self.full.dofs
        step = pencil.inverse(_INSTANT * pencil.fastest_rate) if constrained else None

        def length(state: Array) -> float:
            return float(np.sqrt(pencil.products(state.conj()[None], state)[0].real))

        for row in rows:
            for part in (row.real, row.imag):
                new = orthogonalised(part, basis[:count], pencil.products)[0]
                if length(new) <= _NEW * length(row):
                    continue
                if step is not None:
                    new = step(pencil.layout.padded(pencil.mass @ new))[: len(new)]
                    new = orthogonalised(new, basis[:count], pencil.products)[0]
                basis[count], count = new / length(new), count + 1
        self.basis = basis = basis[:count]
        parts = pencil.dynamics @ basis.T, self._load[: self.full.dofs], pencil.mass @ self._lifting
        mass = basis @ (pencil.mass @ basis.T)
        a, b, jump = (np.linalg.solve(mass, basis @ part) for part in parts)
        # A step of u moves the admissible part by -jump at once. The state of the system leaves that out.
        self.direct = self._lifting - basis.T @ jump
        d, rate = self._by_state @ self.direct + self._by_control, self.full.outputs.feedthrough * self.full.grid.dt
        self.system = StateSpace(a, b - a @ jump, self._by_state @ basis.T, d, rate)
