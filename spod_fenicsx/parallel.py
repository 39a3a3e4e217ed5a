"""Collective helpers: an error on one rank reaches all of them, and idle ranks sleep."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from spod_fenicsx.errors import SpodError
from spod_fenicsx.stack import MPI

# Seconds for which a rank that has failed waits to hear the same from the others, and the tag of that message.
_PATIENCE, _FAILED = 10.0, 32767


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
    with together(comm):  # packing can fail too
        packed = MPI.pickle.dumps(work()) if comm.rank == 0 else None
    return MPI.pickle.loads(comm.bcast(packed))


def on_each[T](comm: MPI.Intracomm, work: Callable[[], T]) -> list[T]:
    """Do `work` on every rank, and give every rank all the results, by rank, or the first error."""
    with together(comm):
        packed = MPI.pickle.dumps(work())
    return [MPI.pickle.loads(part) for part in comm.allgather(packed)]


def all_ranks_failed() -> bool:
    """For a rank that is about to exit with an error: whether the others are too. If not, they may wait for ever.

    No collective call can ask them, as it would be matched with the one that they are in.
    """
    world = MPI.COMM_WORLD
    following, preceding = (world.rank + 1) % world.size, (world.rank - 1) % world.size
    # In a ring, any mix of ranks that failed and ranks that did not leaves one of the former without its message.
    requests = [world.Isend(b"", following, _FAILED), world.Irecv(bytearray(), preceding, _FAILED)]
    deadline = time.monotonic() + _PATIENCE
    while not (done := MPI.Request.Testall(requests)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return done


def _end_all_ranks(*exception: Any, report: Callable[..., Any] = sys.excepthook) -> None:
    """The hook for an uncaught exception. Python alone would wait in MPI_Finalize for ranks that wait for it."""
    report(*exception)
    if not all_ranks_failed():
        MPI.COMM_WORLD.Abort(1)


if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _end_all_ranks
