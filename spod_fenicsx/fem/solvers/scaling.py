"""Scales that make the solvers' norms and pivots independent of the units of a case."""

from functools import lru_cache

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.residual import Residual
from spod_fenicsx.fem.solvers.acceleration import Measure


class Scaling:
    """For the Jacobian [[F, G], [G', 0]] at a rate, where G belongs to the constraint. Methods are collective."""

    def __init__(self, assembler: Assembler, residual: Residual) -> None:
        self._layout, self._residual, self._scales = assembler.layout, residual, assembler.scales
        self._assembler = assembler
        self._sizes = assembler.scales.sizes[self._layout.components]
        self._levels = assembler.scales.levels[self._layout.components]
        self.width = self._layout.width
        self._blocks, self.diagonals = lru_cache(16)(self._block_sizes), lru_cache(4)(self._diagonals)

    def measure(self, rate: float, *, about_levels: bool = False) -> Measure:
        """The norm of errors. An adjoint or a linear response has no levels."""
        units = 1 / self._sizes if (self._scales.sizes != 1).any() else None
        levels = self._levels if about_levels and self._scales.levels.any() else None
        return Measure(self._layout.state_size, units, levels, self._blocks(rate)[1], self._layout.sum)

    def by_component(self, rate: float) -> Array:
        """(width + 1, width + 1): R_i C_j for each pair of components, with the multiplier as the last."""
        state, coupling = self._blocks(rate)
        columns = np.append(self._scales.sizes, 1 / (coupling or 1.0))
        return np.outer(columns / state, columns)

    def _diagonals(self, rate: float) -> tuple[Array, Array]:
        """R and C (size,), such that the blocks of R J C have entries near one. They differ by a factor.

        R times a residual, and a solution over C, have the units of the first field throughout.
        The scaled G is the same at every rate.
        """
        state, coupling = self._blocks(rate)
        columns = np.full(self._layout.size, 1 / (coupling or 1.0))
        columns[: len(self._sizes)] = self._sizes
        return columns / state, columns

    def _block_sizes(self, rate: float) -> tuple[float, float]:
        """|F| and |G| / |F| at rest, as powers of two, from their action on random signs."""
        layout, whole = self._layout, self._layout.of
        signs = layout.part(np.random.default_rng(0).choice([-1.0, 1.0], whole.state_size))
        # Only the first field takes part. If there is a constraint, it acts on that one.
        chosen = layout.padded(self._sizes == 1)
        # The sizes are remembered, so they must not depend on the mu that happens to be set.
        with self._assembler.at_mean_parameters():
            image = self._residual.transposed_action(layout.padded(self._levels), rate, layout.padded(signs) * chosen)
        state = _power_of_two(layout.norm(image * chosen) / np.sqrt(whole.state_size))
        image[: layout.state_size] = 0
        multipliers = whole.size - whole.state_size
        return state, _power_of_two(layout.norm(image) / np.sqrt(multipliers)) / state if multipliers else 0.0


def _power_of_two(size: float) -> float:
    """The nearest, or one if there is none. Scaling by it adds no rounding error."""
    return 2.0 ** round(np.log2(size)) if 0 < size < np.inf else 1.0
