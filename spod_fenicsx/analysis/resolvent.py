"""The resolvent: how strongly the full model amplifies the worst periodic force, wherever that acts.

For E dy/dt = A y + E f with f = exp(i omega t) f0, the gain is the largest |y| / |f0| in the mass norm.
Source: Schmid, Annu. Rev. Fluid Mech. 39 (2007).
"""

from dataclasses import dataclass

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.solvers.harmonic import Harmonic
from spod_fenicsx.fem.solvers.pencil import Pencil

_POINTS, _REFINEMENTS = 12, 3
# Lanczos's steps end when they raise the gain by less than this share.
_SETTLED, _MOST_STEPS = 1e-4, 30


@dataclass(frozen=True)
class Resolvent:
    """`gains` at rising angular `frequencies`. At the highest gain, `forcing` causes `response`; both of unit norm."""

    frequencies: Array
    gains: Array
    forcing: Array
    response: Array

    @property
    def peak(self) -> float:
        return float(self.frequencies[self.gains.argmax()])


def resolvent(pencil: Pencil, low: float, high: float, resonances: Array) -> Resolvent:
    """Between two frequencies, also at the `resonances`, and more finely about the peak. Collective."""
    chosen = [*np.geomspace(low, high, _POINTS), *resonances[(low < resonances) & (resonances < high)]]
    found = {frequency: _largest_gain(pencil, frequency) for frequency in chosen}
    for refinement in range(_REFINEMENTS + 1):
        frequencies = np.array(sorted(found))
        gains = np.array([found[frequency][0] for frequency in frequencies])
        best = int(gains.argmax())
        if refinement == _REFINEMENTS or best in (0, len(gains) - 1):
            break
        for middle in np.sqrt(frequencies[best] * frequencies[[best - 1, best + 1]]):
            found[middle] = _largest_gain(pencil, middle)
    return Resolvent(frequencies, gains, *found[frequencies[best]][1:])


def _largest_gain(pencil: Pencil, frequency: float) -> tuple[float, Array, Array]:
    """The gain, the forcing and the response, by Lanczos's method on R* R with full orthogonalisation."""
    with Harmonic(pencil, frequency) as solver:

        def answer(force: Array, adjoint: bool) -> Array:
            return solver.solve(pencil.layout.padded(pencil.mass @ force), adjoint=adjoint)[: len(force)]

        forces = responses = np.zeros((pencil.layout.state_size, 0), dtype=complex)
        latest, gain = pencil.white_noise(np.random.default_rng(0)), 0.0
        for _ in range(_MOST_STEPS):
            force = answer(latest, adjoint=True)[:, None]
            size = pencil.norms(force)
            for _ in range(2):
                force = force - forces @ (forces.conj().T @ (pencil.mass @ force))
            if pencil.norms(force) < 1e-12 * size:
                break
            forces = np.hstack([forces, force / pencil.norms(force)])
            latest = answer(forces[:, -1], adjoint=False)
            responses = np.column_stack([responses, latest])
            squares, mixtures = np.linalg.eigh(responses.conj().T @ (pencil.mass @ responses))
            before, gain = gain, float(np.sqrt(squares[-1]))
            if gain < (1 + _SETTLED) * before:
                break
    response = responses @ mixtures[:, -1] / gain
    phase = np.exp(-0.5j * np.angle(response @ (pencil.mass @ response)))  # its real part is then the larger one
    return gain, phase * (forces @ mixtures[:, -1]), phase * response
