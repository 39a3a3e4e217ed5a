"""The expected projection error of an unseen snapshot: are there enough samples, and enough modes?"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import scipy

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis.collective import Mass, summed
from spod_fenicsx.basis.trajectories import Folds, into_folds
from spod_fenicsx.errors import InputError
from spod_fenicsx.stack import MPI

_FEWEST_TO_JUDGE = 3
_LARGEST_GAP = 2.0
_CURVE_REPEATS = 4


@dataclass(frozen=True)
class Risk:
    """A risk is the mean of |y - V V' M y|^2 over snapshots y, in the mass norm.

    Held-out figures are None or empty with one trajectory; the interval and verdicts need three.
    """

    sample_count: int
    size: int
    mean_energy: float
    """The mean of |y|^2; sqrt(risk / mean_energy) is a relative error."""
    empirical_risk: float
    """Of the given modes, on the given trajectories."""
    bound: float
    """The POD's discarded eigenvalues + (dofs + size) dofs C / sqrt(sample_count)."""
    bound_constant: float
    """C, the largest standard deviation of a product of two POD coordinates."""
    expected_risk: float | None
    """Of a POD of this size, on trajectories held out from it."""
    expected_risk_interval: list[float] | None
    """Its 90% interval, [low, high]."""
    curve_sample_counts: list[int]
    curve_empirical_risk: list[float]
    curve_held_out_risk: list[float]
    held_out_risk_by_size: list[float]
    """With 0, 1, ..., size modes."""
    enough_samples: bool | None
    samples_reason: str
    enough_modes: bool | None
    modes_reason: str

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def assess_risk(
    trajectories: list[tuple[int, Array]],
    mass: Mass,
    comm: MPI.Intracomm,
    modes: Array,
    *,
    tolerance: float = 0.01,
) -> Risk:
    """Judge `modes` (dofs, size) by cross-validation over whole trajectories. The same on all ranks.

    `trajectories` are this rank's pairs of a sample index and its snapshots (dofs, times), possibly none.
    `tolerance` is the relative root-mean-square projection error that is good enough.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"The tolerance of the risk must lie between 0 and 1, not {tolerance!r}.")
    folds = into_folds(trajectories, mass, comm, modes)
    count, size, snapshot_count = len(folds.fold), folds.size, int(folds.lengths.sum())
    gram, missed = folds.grams.sum(axis=0), folds.missed.sum()
    energy = float(np.trace(gram) + missed) / snapshot_count
    empirical = float(np.trace(gram[size:, size:]) + missed) / snapshot_count
    eigenvalues, axes = comm.bcast(np.linalg.eigh(gram))
    optimal = float(eigenvalues[:-size].clip(min=0).sum() + missed) / snapshot_count
    constant = _largest_deviation(folds, eigenvalues, axes)

    curve, by_size, interval = [], np.empty(0), None
    if count > 1:
        fold_count = len(folds.grams)
        for used in (used for used in (1, 2, 4, 8) if used < fold_count - 1):
            curve.append(_cross_validate(folds, used, min(fold_count, _CURVE_REPEATS))[0])
        point, errors = _cross_validate(folds, fold_count - 1, fold_count)
        curve.append(point)
        by_size = errors.sum(axis=0) / snapshot_count
    samples: tuple[bool | None, str]
    enough: tuple[bool | None, str]
    samples = enough = None, f"Judging takes at least {_FEWEST_TO_JUDGE} trajectories, not {count}."
    if count >= _FEWEST_TO_JUDGE:
        interval = _interval(errors[:, -1], folds.lengths)
        samples = _judge_samples(by_size[-1] / energy, optimal / energy, tolerance)
        enough = _judge_modes(by_size / energy, optimal / energy, empirical / energy, tolerance)
    risk = Risk(
        sample_count=count,
        size=size,
        mean_energy=energy,
        empirical_risk=empirical,
        bound=optimal + (len(modes) + size) * len(modes) * constant / count**0.5,
        bound_constant=constant,
        expected_risk=float(by_size[-1]) if count > 1 else None,
        expected_risk_interval=interval,
        curve_sample_counts=[point[0] for point in curve],
        curve_empirical_risk=[point[1] for point in curve],
        curve_held_out_risk=[point[2] for point in curve],
        held_out_risk_by_size=by_size.tolist(),
        enough_samples=samples[0],
        samples_reason=samples[1],
        enough_modes=enough[0],
        modes_reason=enough[1],
    )
    return comm.bcast(risk)


def _cross_validate(folds: Folds, used: int, repeats: int) -> tuple[tuple[int, float, float], Array]:
    """Train on `used` consecutive folds, from `repeats` evenly spread starts, and test on all others.

    Returns (samples, empirical risk, held-out risk), and the held-out sums by trajectory and mode count.
    """
    everything = np.arange(len(folds.grams))
    errors = np.zeros((len(folds.fold), folds.size + 1))
    own_error, samples, seen = 0.0, 0, 0
    for start in np.arange(repeats) * len(everything) // repeats:
        training, held_out = np.split(np.roll(everything, -start), [used])
        own, sums = folds.errors(training, held_out)
        lengths = folds.lengths[np.isin(folds.fold, training)]
        own_error, samples, seen = own_error + own, samples + len(lengths), seen + int(lengths.sum())
        errors += sums
    errors = summed(errors, folds.comm)
    unseen = repeats * folds.lengths.sum() - seen
    return (round(samples / repeats), own_error / seen, float(errors[:, -1].sum() / unseen)), errors


def _largest_deviation(folds: Folds, eigenvalues: Array, axes: Array) -> float:
    """max_jk sqrt(Var[c_j c_k]) over the snapshots, for their coordinates c along the POD's `axes`."""
    squares, count = (axes.T @ folds.coordinates) ** 2, folds.lengths.sum()
    variances = summed(squares @ squares.T, folds.comm) / count - np.diag(eigenvalues / count) ** 2
    return float(np.sqrt(max(variances.max(), 0)))


def _interval(errors: Array, lengths: Array) -> list[float]:
    """Student's 90% interval for the logarithm of the risk, with the jackknife over whole trajectories."""
    count, risk = len(errors), errors.sum() / lengths.sum()
    without_one = (errors.sum() - errors) / (lengths.sum() - lengths)
    # Each trajectory also shapes the bases that test the others. The jackknife misses the covariance of
    # those pair terms, which is at most their variance: hence the factor 2.
    variance = 2 * (count - 1) * np.var(without_one)
    relative_error = np.sqrt(variance) / risk if risk > 0 else 0.0
    factor = np.exp(scipy.special.stdtrit(count - 1, 0.95) * relative_error)
    return [float(risk / factor), float(risk * factor)]


def _percent(share: float) -> str:
    """An energy share, as a relative error."""
    return f"{100 * np.sqrt(share):.3g}%"


def _judge_samples(held_out: float, training: float, tolerance: float) -> tuple[bool, str]:
    errors = f"A POD of these samples alone misses {_percent(training)} of them and {_percent(held_out)} of unseen ones"
    if held_out <= _LARGEST_GAP * training:
        return True, f"{errors}, so more samples would gain little at this basis size."
    if held_out <= (tolerance / 10) ** 2:
        return True, f"{errors}, both far below the {_percent(tolerance**2)} sought."
    return False, f"{errors}, so more samples would improve the basis."


def _judge_modes(by_size: Array, optimal: float, empirical: float, tolerance: float) -> tuple[bool, str]:
    sought, size = tolerance**2, len(by_size) - 1
    if empirical > sought:
        cure = "add modes" if optimal > sought else "add modes, or build the basis from these samples alone"
        return False, (
            f"The basis in use, of size {size}, misses {_percent(empirical)} even of these samples, "
            f"more than the {_percent(sought)} sought, so {cure}."
        )
    error = f"The held-out error at size {size} is {_percent(by_size[-1])}"
    if by_size[-1] > sought:
        return False, f"{error}, more than the {_percent(sought)} sought, so add modes or samples."
    return True, f"{error}, and size {np.argmax(by_size <= sought)} meets the {_percent(sought)} sought."
