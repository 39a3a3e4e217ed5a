"""A tensor train of any controller, interpolated on a box around the states that its closed loop visits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw
from spod_fenicsx.synthesis.train.box import Box
from spod_fenicsx.synthesis.train.cross_process import CrossProcess

_HELD_OUT = 300
_POLE = 6.0


def fit_by_cross(
    process: CrossProcess,
    teacher: Callable[[Array], Array],
    box: Box,
    *,
    nodes: int,
    tolerance: float,
    max_rank: int,
    seed: int,
) -> tuple[TrainLaw, dict[str, float]]:
    """Interpolate teacher(x), x = [1, t, mu, z], as its best linear fit plus a train.

    Each coordinate gets the fewest Gauss-Legendre nodes, up to `nodes` (four times that for t), that resolve
    it. The control's components are one more dimension of the train, so that they share their samples.
    Returns the law and its figures, among them the relative error on held-out points of the box.
    """
    known: dict[bytes, Array] = {}
    limit = np.inf

    def sample(s: Array) -> Array:
        x = box.points(s)
        keys = [point.tobytes() for point in x]
        for key, point in zip(keys, x, strict=True):
            if key not in known:
                try:
                    known[key] = teacher(point)
                except NumericalError as error:
                    raise NumericalError(f"The teacher has no control at a point of the box. {error}") from error
        values = np.array([known[key] for key in keys])
        if np.abs(values).max() > limit:
            raise NumericalError(
                'The teacher has a pole in the box. Raise feedback.discount or use method = "regression".'
            )
        return values

    fitting, held_out = np.random.default_rng(seed).uniform(-1, 1, (2, _HELD_OUT, len(box.variables)))
    values = sample(fitting)
    limit, size = _POLE * np.abs(values).max(), float(np.sqrt(np.mean(values**2))) or 1.0
    linear, varied = np.zeros((values.shape[1], box.visited.shape[1])), np.r_[0, box.variables]
    linear[:, varied] = np.linalg.lstsq(box.points(fitting)[:, varied], values)[0].T

    def correction(s: Array) -> Array:
        return sample(s) - box.points(s) @ linear.T

    share = float(np.sqrt(np.mean(correction(fitting) ** 2))) / size
    counts = [
        _node_count(correction, fitting[:6], axis, 4 * nodes if variable == 1 else nodes, 0.2 * tolerance * size)
        for axis, variable in enumerate(box.variables)
    ]
    grids = [leggauss(count)[0] for count in counts]

    def entries(indices: Array) -> Array:
        s = np.column_stack([grid[index] for grid, index in zip(grids, indices.T, strict=False)])
        return correction(s)[np.arange(len(s)), indices[:, -1] if len(linear) > 1 else 0]

    shape = counts + [len(linear)] * (len(linear) > 1)
    if share > 1e-3 * tolerance:
        cores = process.cross(entries, shape, min(0.1, tolerance / share), max_rank, seed)
    else:
        cores = [np.zeros((1, count, 1)) for count in shape]
    head = cores.pop() if len(linear) > 1 else np.ones((1, 1, 1))
    cores = [np.linalg.solve(legvander(grid, len(grid) - 1), core) for grid, core in zip(grids, cores, strict=True)]
    law = TrainLaw(box.coordinates, np.eye(1, linear.shape[1]), linear, cores, head)
    error = float(np.sqrt(np.mean((law(box.points(held_out)) - sample(held_out)) ** 2))) / size
    if not error <= 10 * tolerance:
        raise NumericalError(
            f"The tensor train fits its grid, but is off by {error:.1e} between the nodes. "
            'Raise feedback.tt.nodes or .tolerance, lower feedback.reach, or use method = "regression".'
        )
    return law, {"held_out_error": error, "teacher_calls": len(known)}


def _node_count(function: Callable[[Array], Array], through: Array, axis: int, most: int, negligible: float) -> int:
    """How many Legendre coefficients along this axis matter, on lines through the given points."""
    grid = leggauss(most)[0]
    lines = np.repeat(through[:, None], most, axis=1)
    lines[:, :, axis] = grid
    values = function(lines.reshape(-1, through.shape[1])).reshape(len(through), most, -1)
    coefficients = np.linalg.solve(legvander(grid, most - 1), values)
    sizes = np.sqrt(np.mean(coefficients**2, axis=(0, 2)) / (2 * np.arange(most) + 1))
    return min(most, max(2, 1 + int(np.flatnonzero(sizes > negligible).max(initial=0))))


def without_drift_at_rest(law: TrainLaw) -> TrainLaw:
    """Subtract the train's value at z = 0 as a function of time, its first coordinate, by a direct sum."""
    rest = np.clip(law.coordinates[:, 0], -1, 1)
    first, *others = law.cores
    at_rest = law.head.reshape(len(law.head), -1)
    for core, s in zip(reversed(others), rest[:0:-1], strict=True):
        at_rest = np.einsum("n,anb->ab", legvander(s, core.shape[1] - 1)[0], core) @ at_rest
    inputs = at_rest.shape[1]
    cores = [np.concatenate([first, first @ at_rest], axis=2)]
    for core in others:
        wider = np.pad(core, ((0, inputs), (0, 0), (0, inputs)))
        wider[-inputs:, 0, -inputs:] = np.eye(inputs)
        cores.append(wider)
    return replace(law, cores=cores, head=np.concatenate([law.head, -np.eye(inputs)[:, :, None]]))
