"""The program that runs tntorch's cross for `cross_process`. It is the one module that imports torch."""

import sys
from collections.abc import Callable
from multiprocessing.connection import Connection

import numpy as np
import tntorch
import torch

from spod_fenicsx.arrays import Array
from spod_fenicsx.synthesis.train.cross_process import receive, send

_RANK_STEP = 5
# Grids up to this size are sampled whole.
_SMALL_GRID = 2000


def cross(
    values: Callable[[Array], Array], shape: list[int], tolerance: float, max_rank: int
) -> tuple[list[Array], float]:
    """The cores, rounded, and the relative error on tntorch's validation entries."""
    if np.prod(shape, dtype=float) <= _SMALL_GRID:
        whole = values(np.array(list(np.ndindex(*shape)))).reshape(shape)
        train, error = tntorch.Tensor(torch.from_numpy(whole)), 0.0
    else:
        train, report = tntorch.cross(
            function=lambda indices: torch.from_numpy(values(indices.numpy().round().astype(int))),
            domain=[torch.arange(size, dtype=torch.float64) for size in shape],
            function_arg="matrix",
            eps=tolerance,
            kickrank=_RANK_STEP,
            rmax=max_rank,
            max_iter=max_rank // _RANK_STEP + 2,
            verbose=False,
            return_info=True,
            suppress_warnings=True,
        )
        error = float(report["val_eps"])
    if len(shape) > 1 and error < tolerance:
        train.round_tt(eps=tolerance / 5)
    return [core.numpy() for core in train.cores], error


def serve(connection: Connection) -> None:
    def values(indices: Array) -> Array:
        send(connection, indices=indices)
        reply = receive(connection)
        if "values" not in reply:
            raise InterruptedError
        return reply["values"]

    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    while True:
        task = receive(connection)
        torch.manual_seed(int(task["seed"]))
        np.random.seed(int(task["seed"]))  # noqa: NPY002  (tntorch draws from the global generators)
        try:
            cores, error = cross(values, task["shape"].tolist(), float(task["tolerance"]), int(task["max_rank"]))
        except InterruptedError:
            continue
        send(connection, error=error, **{f"core_{index}": core for index, core in enumerate(cores)})


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
