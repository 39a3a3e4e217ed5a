"""Room for a train to learn in: gains that vary as polynomials of the leading directions of the estimate."""

from dataclasses import replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw


def widened(law: TrainLaw, coordinates: Array, degree: int) -> TrainLaw:
    """The same law, whose schedule also has all products of Legendre polynomials in these further `coordinates`, up to
    this total degree. Their part of the head is zero."""
    cores = []
    for core in law.cores:  # a last channel carries the constant one through them
        wider = np.pad(core, ((0, min(len(cores), 1)), (0, 0), (0, 1)))
        wider[-1, 0, -1] = 1.0
        cores.append(wider)
    rank, degrees = len(law.head), [0]
    for _ in coordinates:
        products = [(index, n) for index, used in enumerate(degrees) for n in range(degree + 1 - used)]
        core = np.zeros((rank + len(degrees), degree + 1, rank + len(products)))
        core[:rank, 0, :rank] = np.eye(rank)
        for column, (index, n) in enumerate(products, rank):
            core[rank + index, n, column] = 1.0
        cores.append(core)
        degrees = [degrees[index] + n for index, n in products]
    head = np.pad(law.head, ((0, len(degrees)), (0, 0), (0, 0)))
    return replace(law, coordinates=np.vstack([law.coordinates, coordinates]), cores=cores, head=head)
