"""TT-cross by tntorch, in a process of its own.

PETSc exports OpenBLAS symbols that torch's batched products bind to, and then crash on. A process of its own
also keeps tntorch's global generators, default dtype and notices away from the caller, and returns torch's memory.
"""

import io
import socket
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.child import child_process, logged_lines
from spod_fenicsx.errors import NumericalError, SpodError


def send(connection: Connection, **arrays: Any) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    connection.send_bytes(buffer.getvalue())


def receive(connection: Connection) -> dict[str, Array]:
    return dict(np.load(io.BytesIO(connection.recv_bytes()), allow_pickle=False))


class CrossProcess:
    """Starts loading torch at once, so the caller can prepare meanwhile. The process ends with its parent."""

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs, ExitStack() as resources:
            self._connection = resources.enter_context(Connection(ours.detach()))
            self._log = resources.enter_context(tempfile.TemporaryFile())
            script, channel = Path(__file__).with_name("cross.py"), theirs.fileno()
            child = child_process(script, str(channel), log=self._log, descriptors=[channel])
            self._process = resources.enter_context(child)
            self._resources = resources.pop_all()

    def cross(
        self,
        values: Callable[[Array], Array],
        shape: Sequence[int],
        tolerance: float,
        max_rank: int,
        seed: int,
    ) -> list[Array]:
        """Cores (r, shape[k], r') of the tensor, not all zero, whose entries are values(indices (points, len(shape))).

        Raises NumericalError unless the relative error on tntorch's validation entries reaches `tolerance`.
        """
        message = self._ask(shape=shape, tolerance=tolerance, max_rank=max_rank, seed=seed % 2**32)
        while "indices" in message:
            try:
                entries = values(message["indices"])
            except NumericalError:
                send(self._connection)
                raise
            message = self._ask(values=entries)
        if not (error := float(message["error"])) < tolerance:
            raise NumericalError(
                f"TT-cross stopped at a relative error of {error:.1e} with rank {max_rank}, above {tolerance:.1e}. "
                'Raise feedback.tt.max_rank or .tolerance, lower feedback.reach, or use method = "regression".'
            )
        return [message[f"core_{index}"] for index in range(len(shape))]

    def _ask(self, **arrays: Any) -> dict[str, Array]:
        try:
            send(self._connection, **arrays)
            return receive(self._connection)
        except (EOFError, OSError):
            code = self._process.wait()
            reason = (logged_lines(self._log) or [f"exit code {code}"])[-1]
            raise SpodError(
                f"The process that runs tntorch ended: {reason}. Check that `import tntorch` works."
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()
