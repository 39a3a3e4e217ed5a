"""The offline half of the discrete empirical interpolation method (DEIM), on quadrature points."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.discretisation import Discretisation
from spod_fenicsx.fem.reduction.quadrature import Term, nonlinear_terms
from spod_fenicsx.reduced.interpolation import Interpolation

_POINTS_PER_MODE = 5
# Random mixtures of a term's values that are kept for its POD, for each point to be chosen.
_MIXTURES_PER_POINT = 3
# Singular values below this share of the largest drown in the rounding of a Gram matrix.
_RANK_TOLERANCE = 2e-7
_VALUES_AT_ONCE = 2**21

_TERMS: WeakKeyDictionary[Assembler, list[Term]] = WeakKeyDictionary()


def interpolate(model: Discretisation, basis: Array, columns: Array, states: Array | None) -> Interpolation:
    """basis' r(columns @ w) from a few points, where r(y) = f(y) - f(0) - f'(0) y and f is `dynamics`.

    basis is (dofs, modes) and columns (dofs, len(w)). The points suit the neighbourhood of `states`
    (count, dofs), or without any, states of order one. Collective.
    """
    if model.assembler not in _TERMS:
        _TERMS[model.assembler] = nonlinear_terms(model.assembler)
    terms, modes = _TERMS[model.assembler], basis.shape[1]
    count = model.case.basis.interpolation_points or _POINTS_PER_MODE * max(modes, 4)
    generator = np.random.default_rng(0)
    if any(count < len(term.weights) for term in terms):
        training = _training_set(model, columns, states, 2 * _MIXTURES_PER_POINT * count, generator)
    variables = max((len(term.fields) for term in terms), default=0)
    samplers, weights = [], []
    for term in terms:
        sampler = np.array([field @ columns for field in term.fields])
        sampler[:, :, 0] += term.offsets
        tested = (term.test @ basis).T * term.weights
        if count < len(term.weights):
            points, expansion = _choose_points(_mixtures(term, sampler, *training, count, generator), count)
            root = np.sqrt(np.abs(term.weights))
            sampler, tested = sampler[:, points], (tested / root) @ expansion * root[points]
        samplers.append(np.pad(sampler, ((0, variables - len(sampler)), (0, 0), (0, 0))))
        weights.append(tested)
    return Interpolation(
        expressions=tuple(term.value.text for term in terms),
        slopes=tuple((*term.slopes, *["0"] * (variables - len(term.slopes))) for term in terms),
        term=np.repeat(np.arange(len(terms)), [part.shape[1] for part in weights]),
        sampler=np.concatenate([np.zeros((variables, 0, columns.shape[1])), *samplers], axis=1),
        weights=np.hstack([np.zeros((modes, 0)), *weights]),
    )


def _training_set(
    model: Discretisation, columns: Array, states: Array | None, wanted: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Values of w (len(w), samples) and their importance (samples,).

    The reduced model only ever sees projections, so the states are projected. Perturbed copies join them:
    a few distinct states alone would leave the directions between and beside them to chance.
    """
    # The liftings have the units of mu and u. Those of far other sizes than the modes would count as dependent.
    norms = model.norms(columns[:, 1:])
    units = np.where(norms > 0, np.clip(norms, 1e-2, 1e2) / np.maximum(norms, 1e-300), 1.0)
    free = columns[:, 1:] * units
    weighted = model.mass @ free
    energies, axes = np.linalg.eigh(free.T @ weighted)
    keep = energies > 1e-12 * energies.max()
    # The symmetric root, since rounding decides the eigenvectors of a near-identity.
    axes = (axes[:, keep] / np.sqrt(energies[keep])) @ axes[:, keep].T
    seen = np.zeros((0, len(axes))) if states is None else (states - columns[:, 0]) @ weighted @ axes
    seen = seen[seen.any(axis=1)]
    if not len(seen):
        seen = generator.standard_normal((wanted, len(axes))) * np.sqrt(abs(model.mass.sum()) / len(axes))
    sizes = np.linalg.norm(seen, axis=1)
    # Near y = 0 the terms hardly matter, and a state that has run away must not outweigh the rest.
    importance = np.minimum(1, sizes / np.quantile(sizes, 0.95)) ** 2
    first, second = generator.choice(len(seen), (2, wanted), p=importance / importance.sum())
    noise = generator.standard_normal((wanted, seen.shape[1])) * sizes[first, None] / np.sqrt(seen.shape[1])
    own, other = generator.uniform([[0.5], [-0.5]], [[1.25], [0.5]], (2, wanted))[:, :, None]
    nearby = own * seen[first] + other * seen[second] + 0.05 * noise
    w = np.vstack([seen, nearby]) @ axes.T * units
    return np.vstack([np.ones(len(w)), w.T]), np.concatenate([importance, np.full(wanted, 0.5)])


def _mixtures(
    term: Term, sampler: Array, w: Array, importance: Array, count: int, generator: np.random.Generator
) -> Array:
    """(points, mixtures): random sums of the term's values, which share their leading POD modes."""
    root = np.sqrt(np.abs(term.weights))[:, None]
    mixtures = np.zeros((len(root), _MIXTURES_PER_POINT * count))
    stride, defined = max(32, _VALUES_AT_ONCE // len(root)), False
    for start in range(0, w.shape[1], stride):
        chunk = slice(start, start + stride)
        variables = dict(zip(term.value.variables, sampler @ w[:, chunk], strict=True))
        values = root * term.value.unchecked(**variables)
        with np.errstate(over="ignore", invalid="ignore"):
            norms = np.linalg.norm(values, axis=0)
        defined |= bool(np.isfinite(norms).any())
        usable = np.isfinite(norms) & (norms > 0)
        shares = generator.standard_normal((len(norms), mixtures.shape[1]))[usable]
        mixtures += values[:, usable] @ (shares * (importance[chunk][usable] / norms[usable])[:, None])
    if not defined:
        raise InputError(
            "`dynamics` is undefined at all the projected states. Raise basis.size, or extend the term to "
            "every state, as in ln(max_value(1 + y, 1e-6))."
        )
    return mixtures


def _choose_points(values: Array, count: int) -> tuple[Array, Array]:
    """At most `count` rows of values (points, samples), and E that best fits values = E @ values[rows].

    The rows are the pivots of a QR factorisation of the leading POD modes (Q-DEIM). Fitting E to all samples
    keeps it bounded where interpolating those modes would amplify the ones that were dropped.
    Source: Drmac and Gugercin, SIAM J. Sci. Comput. 38 (2016).
    """
    energies, vectors = np.linalg.eigh(values.T @ values)
    leading = np.flatnonzero(energies > _RANK_TOLERANCE**2 * energies.max())[::-1][:count]
    if not len(leading):
        return leading, values[:, :0]
    modes = values @ (vectors[:, leading] / np.sqrt(energies[leading]))
    rows = np.sort(linalg.qr(modes.T, mode="r", pivoting=True)[1][: len(leading)])
    return rows, values @ np.linalg.pinv(values[rows])
