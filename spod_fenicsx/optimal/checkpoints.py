"""Rows that live in a temporary file, for trajectories that are too large for memory."""

import mmap
import os
import tempfile
from collections.abc import Iterator

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError

_CHUNK = 8


def rows_on_disk(count: int, size: int) -> Array:
    """An array (count, size) that is read and written like any other. Its file has no name, and goes with it."""
    try:
        with tempfile.TemporaryFile() as file:
            os.posix_fallocate(file.fileno(), 0, 8 * count * size)  # a full disk would otherwise be a bus error
            return np.ndarray((count, size), buffer=mmap.mmap(file.fileno(), 0))
    except OSError as error:
        raise InputError(
            f"A trajectory exceeds solver.memory, and its checkpoints ({8e-9 * count * size:.3g} GB) cannot be written "
            f"to {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a larger disk, or raise solver.memory."
        ) from error


def release(*arrays: Array | None) -> None:
    """Give back the memory of those arrays that are on disk. Their content stays."""
    for array in arrays:
        if array is not None and isinstance(array.base, mmap.mmap):
            array.base.madvise(mmap.MADV_DONTNEED)


def in_chunks(rows: Array) -> Iterator[Array]:
    """All rows at once, or a few at a time if they are on disk."""
    count = _CHUNK if isinstance(rows.base, mmap.mmap) else len(rows) or 1
    for first in range(0, len(rows) or 1, count):
        yield rows[first : first + count]
        release(rows)
