"""The terms of a `Convection` for several runs at once. The lanes fill the vector units, so it goes cell by cell."""

from typing import Any

import numpy as np

from spod_fenicsx import lanes
from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel
from spod_fenicsx.lanes import load, nothing, registers, store


def by_cell(dofs: Array, tables: Array, terms: Array, weights: Array) -> tuple[Any, ...]:
    """The arguments of `add_products` after x and the result, from a Convection's tables.

    The lengths of tuples are constants to the compiler, which then unrolls the loops over them.
    """
    (_, points, nodes), slots = tables.shape, len(dofs) * len(tables)
    tested, read = (tuple(np.unique(columns).tolist()) for columns in (terms[:, 0], terms[:, 1:3]))
    by_slot = terms[np.argsort(terms[:, 0], kind="stable")]
    return (
        np.ascontiguousarray(dofs.transpose(2, 0, 1)).ravel(),
        tables.ravel(),
        by_slot.astype(np.uint32),
        np.ascontiguousarray(weights.transpose(2, 0, 1)),
        (read, tested, (0,) * len(tables), (0,) * points, (0,) * nodes),
        lanes.zeros(slots * points),
    )


@kernel
def add_products(
    x: Array,
    result: Array,
    dofs: Array,
    tables: Array,
    terms: Array,
    weights: Array,
    sizes: tuple[tuple[int, ...], ...],
    fields: Array,
) -> None:
    read, tested, index = sizes[0], sizes[1], np.uint64
    derivatives, points, nodes = len(sizes[2]), len(sizes[3]), len(sizes[4])
    nodal, sums, stride = registers(sizes[4]), registers(sizes[3]), len(dofs) // len(weights)
    for cell in range(len(weights)):
        for slot in read:
            first, table = cell * stride + slot // derivatives * nodes, slot % derivatives * points * nodes
            for node in range(nodes):
                store(nodal, node, load(x, dofs[index(first + node)]))
            for point in range(points):
                total = nothing(x)
                for node in range(nodes):
                    total += tables[index(table + point * nodes + node)] * load(nodal, node)
                store(fields, slot * points + point, total)
        term = 0
        for slot in tested:
            for point in range(points):
                store(sums, point, 0.0)
            while term < len(terms) and terms[term, 0] == slot:
                one, other, weight = terms[term, 1] * points, terms[term, 2] * points, terms[term, 3]
                for point in range(points):
                    product = weights[cell, weight, point] * load(fields, one + point) * load(fields, other + point)
                    store(sums, point, load(sums, point) + product)
                term += 1
            first, table = cell * stride + slot // derivatives * nodes, slot % derivatives * points * nodes
            for node in range(nodes):
                dof = dofs[index(first + node)]
                total = load(result, dof)
                for point in range(points):
                    total += tables[index(table + point * nodes + node)] * load(sums, point)
                store(result, dof, total)
