"""Parameter vectors: drawn from the case's distribution, or given by the user."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.table import read_table
from spod_fenicsx.case.text import brief, suggest
from spod_fenicsx.errors import InputError

if TYPE_CHECKING:
    from spod_fenicsx.case.schema import Case

type Stream = Literal["train", "validation", "test", "design"]

# The positions seed the streams, so stored runs depend on this order.
_STREAMS = ("train", "validation", "test", "design")
_SOBOL_BITS = 30


def sample_generator(case: "Case", stream: Stream, index: int) -> np.random.Generator:
    """Random numbers that depend on `sampling.seed`, the stream and the index alone."""
    if stream not in _STREAMS:
        raise InputError(f"There is no sample stream {brief(stream)}. {suggest(str(stream), _STREAMS)}")
    if index < 0:
        raise InputError(f"There is no sample {index}. Samples are counted from 0.")
    key = (_STREAMS.index(stream), int(index))
    return np.random.default_rng(np.random.SeedSequence(case.sampling.seed, spawn_key=key))


def draw_parameters(case: "Case", stream: Stream, index: int, spread: float = 1.0) -> Array:
    """Sample `index` of a stream, (parameters.count,), with the scale `spread * parameters.scale`.

    Sobol points and the rows of `sampling.table` serve the "train" stream only; rows are never scaled.
    """
    generator = sample_generator(case, stream, index)
    count, normal = case.parameters.count, case.parameters.distribution == "normal"
    if stream == "train" and case.sampling.table is not None:
        table = read_table(Path(case.sampling.table), count)
        if index >= len(table):
            raise InputError(f"{case.sampling.table} has no row for sample {index}. Add rows to it.")
        return table[index].copy()
    if stream == "train" and case.sampling.method == "sobol" and count:
        standard = _sobol_point(sample_generator(case, stream, 0), count, index, normal)
    else:
        standard = generator.standard_normal(count) if normal else generator.uniform(-1, 1, count)
    return spread * case.parameters.scale * standard


def draw_within_reach(case: "Case", stream: Stream, index: int) -> Array:
    """A sample for designing controllers: every fourth as the case has them, the others widened.

    Widened entries are uniform up to `feedback.reach` times the scale, each sign with its own reach if two are given.
    """
    reach = case.feedback.reach
    if not is_widened(case, index):
        return draw_parameters(case, stream, index)
    generator = sample_generator(case, stream, index)
    return case.parameters.scale * generator.uniform(-reach[0], reach[-1], case.parameters.count)


def at_end_of_range(case: "Case", mu: Array, *, upper: bool) -> Array:
    """mu with its first entry, usually the strongest, at an end of the reach. Random samples seldom come near one."""
    reach = case.feedback.reach
    end = case.parameters.scale * (reach[-1] if upper else -reach[0])
    return np.concatenate([[end], mu[1:]])


def is_widened(case: "Case", index: int) -> bool:
    return index % 4 != 0 and set(case.feedback.reach) != {1.0}


def _sobol_point(scrambler: np.random.Generator, count: int, index: int, normal: bool) -> Array:
    from scipy.stats import norm, qmc

    sequence = qmc.Sobol(count, bits=_SOBOL_BITS, rng=scrambler)
    if index:
        sequence.fast_forward(int(index))
    point = sequence.random(1)[0] + 0.5 ** (_SOBOL_BITS + 1)  # the cell's centre is never 0, so ppf is finite
    return norm.ppf(point) if normal else 2 * point - 1


def parse_mu(mu: ArrayLike | None, case: "Case") -> Array:
    """A parameter vector, (parameters.count,), from text like "0.5,-1", from numbers, or zeros from None."""
    count = case.parameters.count
    if mu is None:
        return np.zeros(count)
    try:
        given = np.asarray(_split(mu) if isinstance(mu, str) else mu)
        if np.iscomplexobj(given):
            raise TypeError
        values = np.atleast_1d(given.astype(float))
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"mu = {brief(mu)} is not a list of real numbers. Write it like 0.5,-1 with decimal points."
        ) from None
    if values.shape != (count,):
        found = f"{len(values)} number(s)" if values.ndim == 1 else f"the shape {values.shape}"
        raise InputError(f"mu has {found}, and the case has {count} parameter(s). Give one number for each.")
    if not np.isfinite(values).all():
        raise InputError(f"Entry {np.argmin(np.isfinite(values)) + 1} of mu is not finite. Give a real number.")
    return values


def _split(text: str) -> list[str]:
    """Split at one kind of separator only, so that "0,5 1,5" is refused and not read as four numbers."""
    text = text.replace("\N{MINUS SIGN}", "-").strip().strip("[]()").strip()
    if re.search(r"\d,\d", text) and re.search(r"\d, ", text):  # "0,5, 1,5"
        raise ValueError
    separator = next((mark for mark in ";," if mark in text), None)
    return text.split(separator)
