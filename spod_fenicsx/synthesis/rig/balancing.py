"""The directions that a filter's model keeps: those that the runs move in, balanced against those that matter later.

Source: Otto, Padovan and Rowley, Model reduction for nonlinear systems by balanced truncation of state and gradient
covariance, SIAM J. Sci. Comput. 45 (2023).
"""

from collections.abc import Sequence

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.synthesis.rig.bench import Recording

# A change of the state counts for what it does within about this share of a horizon.
_WINDOW = 0.5
# This share of the states' covariance joins the gradients'. An oblique projection conserves no energy, and without it
# the small model may blow up.
_BLEND = 0.1
_MOST_RUNS = 10


def gradient_covariance(model: ReducedModel, recordings: Sequence[Recording]) -> Array:
    """(modes, modes): the mean of G_k = I + d M_k' G_k+1 M_k along the runs, each scaled to a trace of one.

    M_k is the derivative of step k, so z' G_k z is the discounted energy that a change z goes on to have.
    """
    modes, split, steps = model.modes, model.parameters, model.grid.steps
    discount, total = np.exp(-2 / (_WINDOW * steps)), np.zeros((modes, modes))
    for run in recordings[:: -(-len(recordings) // _MOST_RUNS)]:
        x, gramian, weight = run.x[: 1 + steps], np.zeros((modes, modes)), 1.0
        for transition in model.at(x[0, :split]).expand(x[:, split:], run.u[:steps]).transition[::-1, :, :modes]:
            gramian = weight * np.eye(modes) + discount * transition.T @ gramian @ transition
            gramian, weight = gramian / gramian.trace(), weight / gramian.trace()
            total += gramian
    return total / total.trace()


def balanced_axes(states: Array, gradients: Array, count: int) -> tuple[Array, Array]:
    """V and W (modes, count) with V' V = W' V = I, for s = W' z and z = V s. The s are uncorrelated in `states`."""
    left, right = _root(gradients + _BLEND * states / states.trace()), _root(states)
    u, _, v = np.linalg.svd(left.T @ right)
    axes, tests = np.linalg.qr(right @ v[:count].T)[0], left @ u[:, :count]
    tests = tests @ np.linalg.inv(axes.T @ tests)
    rotation = np.linalg.eigh(tests.T @ states @ tests)[1][:, ::-1]
    return axes @ rotation, tests @ rotation


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))
