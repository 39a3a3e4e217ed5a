"""Collective helpers: an error on one rank reaches all of them, and idle ranks sleep."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from spod_fenicsx.errors import SpodError
from spod_fenicsx.stack import MPI


def wait_idly(comm: MPI.Intracomm) -> None:
    """A barrier that leaves the core free; MPI's own spins."""
    request = comm.Ibarrier()
    pause = 1e-5
    while not request.Test():
        time.sleep(pause)
        pause = min(2 * pause, 0.02)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Run a block without collective calls; if any rank raises, every rank raises the first rank's error."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    wait_idly(comm)
    shared = failure
    if failure is not None and not isinstance(failure, SpodError):
        shared = SpodError(f"Unexpected {type(failure).__name__} on rank {comm.rank}: {failure}")
    for rank, reported in enumerate(comm.allgather(shared)):
        if reported is not None:
            if rank == comm.rank and failure is not None and (failure is shared or comm.size == 1):
                raise failure
            raise reported from failure


def on_root[T](comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone, and give every rank its result or its error."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)
