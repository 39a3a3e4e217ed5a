"""A tensor train of gains, fitted by alternating least squares to controls at visited states."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw, extend_row


def fit_by_regression(
    x: Array,
    u: Array,
    weights: Array,
    coordinates: Array,
    features: Array,
    nodes: Sequence[int],
    *,
    rank: int,
    sweeps: int = 4,
    ridge: float,
    seed: int = 0,
) -> TrainLaw:
    """Minimise sum weights (law(x) - u)^2 over x (points, len(x)), u and weights (points, inputs).

    The best linear law in the features comes first, and the train corrects its gains. The ridge term, which
    grows with the degree, pulls the law back to that linear one where the data say nothing.
    """
    roots = np.sqrt(weights / weights.sum())
    values = x @ features.T
    scale = np.sqrt(np.sum(roots**2, axis=1) @ values**2)
    features = features / np.maximum(scale, 1e-3 * scale.max())[:, None]
    values = x @ features.T
    gains = np.array([_ridge(values * w[:, None], target * w, 1e-10) for target, w in zip(u.T, roots.T, strict=True)])
    targets = (u - values @ gains.T) * roots

    norms = [np.sqrt(2 * np.arange(count) + 1) for count in nodes]
    s = np.clip(x @ coordinates.T, -1, 1)
    polynomials = [legvander(column, len(norm) - 1) * norm for column, norm in zip(s.T, norms, strict=True)]
    cores = _first_guess(nodes, min(rank, gains.size), np.random.default_rng(seed))
    for sweep in range(sweeps + 1):
        lefts = [np.ones((len(x), 1))]
        for k, core in enumerate(cores):
            factor, rest = np.linalg.qr(core.reshape(-1, core.shape[2]))
            cores[k] = factor.reshape(core.shape)
            if k + 1 < len(cores):
                cores[k + 1] = np.tensordot(rest, cores[k + 1], 1)
            lefts.append(extend_row(lefts[-1], polynomials[k], cores[k]))
        design = _outer(lefts[-1], values)
        solved = [_ridge(design * w[:, None], target, ridge) for target, w in zip(targets.T, roots.T, strict=True)]
        head = np.array(solved).reshape(len(solved), -1, len(features)).transpose(1, 0, 2)
        if sweep == sweeps:
            break
        right = np.einsum("aif,pf->pia", _row_orthonormal(head), values, optimize=True) * roots[:, :, None]
        for k in reversed(range(len(cores))):
            design = _outer(_outer(lefts[k], polynomials[k])[:, None], right).reshape(targets.size, -1)
            roughness = np.broadcast_to((1.0 + np.arange(nodes[k]) ** 2)[:, None], cores[k].shape).ravel()
            core = _ridge(design, targets.ravel(), ridge * roughness).reshape(cores[k].shape)
            cores[k] = _row_orthonormal(core)
            flat = _outer(polynomials[k][:, None], right).reshape(targets.size, -1)
            right = (flat @ cores[k].reshape(len(core), -1).T).reshape(*targets.shape, -1)
    cores = [core * norm[:, None] for core, norm in zip(cores, norms, strict=True)]
    return TrainLaw(coordinates, features, gains @ features, cores, head)


def _first_guess(nodes: Sequence[int], rank: int, generator: np.random.Generator) -> list[Array]:
    """Random cores that favour low degrees, so that the first sweep already sees smooth functions."""
    cores, left = [], 1
    for count in nodes:
        right = min(rank, left * count)
        core = 0.3 * generator.standard_normal((left, count, right)) / (1 + np.arange(count)[:, None]) / np.sqrt(left)
        core[:, 0] += np.eye(left, right)
        cores.append(core)
        left = right
    return cores


def _row_orthonormal(core: Array) -> Array:
    return np.linalg.qr(core.reshape(len(core), -1).T)[0].T.reshape(core.shape)


def _outer(a: Array, b: Array) -> Array:
    product = a[..., :, None] * b[..., None, :]
    return product.reshape(*product.shape[:-2], -1)


def _ridge(design: Array, target: Array, penalty: Array | float) -> Array:
    normal = design.T @ design
    normal[np.diag_indices_from(normal)] += penalty
    return np.linalg.solve(normal, design.T @ target)
