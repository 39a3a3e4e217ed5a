"""Trajectory files, whose states a group of ranks writes and reads in parallel through MPI-IO.

A file is the same for any partition: an uncompressed `.npz` with whole states.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.layout import Partition
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.optimal.checkpoints import in_chunks
from spod_fenicsx.parallel import on_root, together
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import StoredArrays, arrays_with_gap, offset_of, read_arrays, write_arrays
from spod_fenicsx.study.workspace.folder import intact


def write_run(full: FullModel, path: Path, entries: Mapping[str, Any]) -> None:
    """`entries` has this rank's part of the states. Collective."""
    layout, comm = full.layout, full.comm
    if not isinstance(layout, Partition):
        return on_root(comm, lambda: write_arrays(path, "trajectory", entries))
    others = dict(entries)
    states, owned = others.pop("states"), layout.is_owned[: full.dofs]
    with ExitStack() as stack:
        gap = arrays_with_gap(path, "trajectory", others, "states", (len(states), full.whole.dofs))
        name, offset = on_root(comm, lambda: stack.enter_context(gap))
        with _columns(layout, name, MPI.MODE_WRONLY, offset, layout.held[: full.dofs][owned]) as file:
            for rows in in_chunks(states):
                file.Write_all(np.ascontiguousarray(rows[:, owned]))
            file.Sync()
        return on_root(comm, stack.close)


def read_summary(path: Path) -> StoredArrays:
    """All but the states."""
    return read_arrays(path, "trajectory", without="states")


def read_part(full: FullModel, path: Path) -> StoredArrays | None:
    """The file with this rank's part of the states, or None if it is missing or damaged. Collective."""
    layout, comm = full.layout, full.comm
    if not isinstance(layout, Partition):
        return on_root(comm, lambda: intact(path, lambda path: read_arrays(path, "trajectory")))
    if (stored := on_root(comm, lambda: intact(path, read_summary))) is None:
        return None
    if (found := on_root(comm, lambda: offset_of(path, "states"))) is None:
        stored["states"] = layout.part(on_root(comm, lambda: read_arrays(path, "trajectory")["states"]).T).T
        return stored
    offset, (count, _) = found
    stored["states"] = full.at().allocate(count)
    with _columns(layout, str(path), MPI.MODE_RDONLY, offset, layout.held[: full.dofs]) as file:
        for rows in in_chunks(stored["states"]):
            file.Read_all(rows)
    return stored


@contextmanager
def _columns(layout: Partition, name: str, mode: int, offset: int, columns: Array) -> Iterator[MPI.File]:
    """The file, seen as these columns of the rows that begin at `offset`."""
    scattered = MPI.DOUBLE.Create_indexed_block(1, columns.tolist())
    row = scattered.Create_resized(0, 8 * layout.of.state_size).Commit()
    with together(layout.comm), ExitStack() as stack:
        stack.callback(scattered.Free)
        stack.callback(row.Free)
        try:
            # What stands before a colon in a name would be taken for a kind of file system.
            file = MPI.File.Open(layout.comm, f"ufs:{name}" if ":" in name else name, mode)
            stack.callback(file.Close)
            file.Set_view(offset, MPI.DOUBLE, row)
            yield file
        except MPI.Exception as error:
            raise InputError(
                f"MPI-IO cannot use {name}: {error.Get_error_string().splitlines()[0]}. Put the run folder on a file "
                "system that all ranks share and that has room; finished work is kept."
            ) from error
