"""A tensor train of gains, fitted by alternating least squares to controls at visited states."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw, extend_row

# Points whose products stay in the cache.
_CHUNK = 256


def fit_by_regression(
    x: Array,
    u: Array,
    weights: Array,
    coordinates: Array,
    features: Array,
    nodes: Sequence[int],
    *,
    modes: int,
    rank: int,
    sweeps: int = 4,
    ridge: float,
    seed: int = 0,
) -> TrainLaw:
    """Minimise sum weights (law(x) - u)^2 over x (points, len(x)), u and weights (points, inputs).

    The best linear law in the features comes first, and the train corrects its gains. The ridge term, which
    grows with the degree, pulls the law back to that linear one where the data say nothing. Each weight is
    taken as a factor of its point times one of its input, so that all inputs share their normal equations.
    The last `modes` features are those of z.
    """
    by_input = weights.sum(axis=0) / weights.sum()
    by_point = np.mean(weights / weights.sum(axis=0), axis=1)
    roots = np.sqrt(np.outer(by_point, by_input))
    values = x @ features.T
    scale = np.sqrt(np.sum(roots**2, axis=1) @ values**2)
    features = features / _floored(scale, modes)[:, None]
    values = x @ features.T

    def each_input(design: Array, wanted: Array, penalty: float) -> Array:
        design = design * np.sqrt(by_point)[:, None]
        normal, right = design.T @ design, design.T @ (wanted * np.sqrt(by_point)[:, None])
        return np.array([_ridge(normal, side, penalty / share) for side, share in zip(right.T, by_input, strict=True)])

    gains = each_input(values, u, 1e-10)
    misses = u - values @ gains.T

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
        solved = each_input(_outer(lefts[-1], values), misses, ridge)
        head = solved.reshape(len(solved), -1, len(features)).transpose(1, 0, 2)
        if sweep == sweeps:
            break
        right = np.einsum("aif,pf->pia", _row_orthonormal(head), values, optimize=True) * roots[:, :, None]
        for k in reversed(range(len(cores))):
            normal = _kronecker_sum(lefts[k], polynomials[k], right.mT @ right)
            side = _outer(lefts[k], polynomials[k]).T @ np.einsum("pia,pi->pa", right, misses * roots)
            roughness = np.broadcast_to((1.0 + np.arange(nodes[k]) ** 2)[:, None], cores[k].shape).ravel()
            cores[k] = _row_orthonormal(_ridge(normal, side.ravel(), ridge * roughness).reshape(cores[k].shape))
            slices = polynomials[k] @ cores[k].transpose(1, 2, 0).reshape(nodes[k], -1)
            right = right @ slices.reshape(len(x), right.shape[2], -1)
    cores = [core * norm[:, None] for core, norm in zip(cores, norms, strict=True)]
    return TrainLaw(coordinates, features, gains @ features, cores, head)


def _floored(scale: Array, modes: int) -> Array:
    """No weak feature is magnified beyond measure. Where z is far from order one, it is not compared with 1 and mu."""
    parts = np.split(scale, [len(scale) - modes])
    given, state = (part.max(initial=0.0) for part in parts)
    if not state or 1e-2 * given < state < 1e2 * given:
        parts = [scale]
    return np.concatenate([np.maximum(part, 1e-3 * part.max(initial=0.0)) for part in parts])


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


def _kronecker_sum(first: Array, second: Array, grams: Array) -> Array:
    """The sum over points of first first' (x) second second' (x) gram, from the three upper triangles alone."""
    pairs = [np.triu_indices(factor.shape[1]) for factor in (first, second, grams)]
    a, b = (factor[:, i] * factor[:, j] for factor, (i, j) in zip((first, second), pairs, strict=False))
    c = grams[:, *pairs[2]]
    chunks = (slice(start, start + _CHUNK) for start in range(0, len(a), _CHUNK))
    packed = sum(_outer(a[rows], b[rows]).T @ c[rows] for rows in chunks)
    places = []
    for i, j in pairs:
        places.append(np.empty((j.max() + 1,) * 2, dtype=int))
        places[-1][i, j] = places[-1][j, i] = range(len(i))
    size = np.prod([len(place) for place in places])
    blocks = np.reshape(packed, [len(i) for i, _ in pairs])[places[0]][:, :, places[1]][..., places[2]]
    return blocks.transpose(0, 2, 4, 1, 3, 5).reshape(size, size)


def _ridge(normal: Array, side: Array, penalty: Array | float) -> Array:
    return np.linalg.solve(normal + penalty * np.eye(len(side)), side)
