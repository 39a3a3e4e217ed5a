"""Steady problems that have a null space: a flow that may drift, or a field whose level nothing holds.

The Jacobian J is then singular, but J + shift E is not. Corrections with the second converge to a solution of the
first if there is one, and leave each conserved mean as the guess had it.
Source: iterated Tikhonov regularisation, in Engl, Hanke and Neubauer, Regularization of Inverse Problems (1996).
"""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.boundary import BoundaryData
from spod_fenicsx.fem.residual import Residual

# The shift as a share of the slowest diffusion. A smaller one converges faster, but drifts more by rounding.
_SHIFT = 0.01


def neutral_shift(assembler: Assembler, residual: Residual, boundary: BoundaryData) -> float:
    """A small rate if the equation at rest conserves a weighted sum of its components' means, or else 0. Collective."""
    layout, scales = assembler.layout, assembler.scales
    rest, sizes = layout.padded(scales.levels[layout.components]), scales.sizes[layout.components]

    def image(test: Array, rate: float) -> Array:
        load = residual.transposed_action(rest, rate, layout.padded(test * sizes))
        load[boundary.dofs] = 0
        return boundary.ties.fold(load) * layout.padded(sizes)

    fixed = layout.components[boundary.dofs[boundary.dofs < layout.state_size]]
    free = np.flatnonzero(layout.sum(np.bincount(fixed, minlength=layout.width)) == 0)
    if not len(free):
        return 0.0
    signs = layout.part(np.random.default_rng(0).choice([-1.0, 1.0], layout.of.state_size))
    rough = image(signs, 0.0)
    changes = np.array([layout.whole_load(image(1.0 * (layout.components == c), 0.0)[: len(sizes)]) for c in free])
    if not (np.isfinite(changes).all() and np.linalg.svd(changes, compute_uv=False)[-1] <= 1e-10 * layout.norm(rough)):
        return 0.0
    # The mass term is measured twice, since rounding may hide it at the first rate.
    fast = 1.0
    for _ in range(2):
        fast *= layout.norm(rough) / (layout.norm(image(signs, fast) - rough) or 1e-16 * layout.norm(rough) or 1.0)
    return _SHIFT * fast * (layout.of.state_size / layout.width) ** (-2 / assembler.domain.dimension)
