"""TT-cross by tntorch, in a process of its own.

PETSc exports OpenBLAS symbols that torch's batched products bind to, and then crash on. A process of its own
also keeps tntorch's global generators, default dtype and notices away from the caller, and returns torch's memory.
"""

import io
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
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
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  (closed in __exit__)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-W", "ignore", "-m", "spod_fenicsx.feedback.surrogate.cross", str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._log,
            )
        self._connection = Connection(ours.detach())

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
            self._log.seek(0)
            reason = (self._log.read().decode(errors="replace").strip().splitlines() or [f"exit code {code}"])[-1]
            raise SpodError(
                f"The process that runs tntorch ended: {reason}. Check that `import tntorch` works."
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._process.kill()
        self._process.wait()
        self._connection.close()
        self._log.close()
