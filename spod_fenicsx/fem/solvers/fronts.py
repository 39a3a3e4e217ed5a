"""The analysis for a multifrontal LU: an order of elimination, and the dense fronts that it gives."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from spod_fenicsx.arrays import Array

# Zeros that a front may store to take in its child: a few long loops beat many short ones.
_PADDING = 48
# A multiplier's pivot is zero until states of its constraint are eliminated. It waits for this share of them.
_CONSTRAINT_SHARE = 0.3


@dataclass(frozen=True)
class Fronts:
    """Front f eliminates the unknowns order[pivots[f] : pivots[f + 1]], and all other indices are places in `order`.

    That changes the later unknowns border[borders[f] : borders[f + 1]], which belong to the front parents[f]
    and lie at `in_parent` among its pivots and border. Children come before their parents.
    With k pivots and a border of m, the matrix [[A, B], [C, .]] of a front is stored from offsets[f]
    as A (k, k), B (k, m) and C' (k, m).
    """

    order: Array
    pivots: Array
    borders: Array
    border: Array
    parents: Array
    in_parent: Array
    offsets: Array

    def positions(self, rows: Array, columns: Array, size: int) -> Array:
        """Where entries of the matrix are stored. Those of unknowns outside `order` go just past the end."""
        place = np.full(size, -1)
        place[self.order] = np.arange(len(self.order))
        rows, columns = place[rows], place[columns]
        early, late = np.minimum(rows, columns), np.maximum(rows, columns)
        widths, lengths = np.diff(self.pivots), np.diff(self.borders)
        numbers = np.arange(len(widths))
        front = numbers.repeat(widths)[early]
        first, k, m = self.pivots[front], widths[front], lengths[front]
        along = np.searchsorted(numbers.repeat(lengths) * size + self.border, front * size + late) - self.borders[front]
        in_border = k * k + (rows > columns) * k * m + (early - first) * m + along
        within = np.where(late < first + k, (rows - first) * k + columns - first, in_border)
        return np.where(early < 0, self.offsets[-1], self.offsets[front] + within)


def analyse(pattern: sparse.csr_array, constraint: sparse.csr_array, free: Array) -> Fronts:
    """Fronts for the `free` rows and columns of a matrix. `constraint` holds its last rows, those of multipliers."""
    graph = (pattern + pattern.T + sparse.eye_array(pattern.shape[0])).tocsr()[free][:, free]
    states = pattern.shape[0] - constraint.shape[0]
    order = _delayed(_nested_dissection(graph), constraint[free[free >= states] - states][:, free])
    groups, borders, parents = _supernodes(sparse.triu(graph[order][:, order], 1, format="csr"))
    sequence = np.concatenate(groups)
    place = np.argsort(sequence)
    borders = [np.sort(place[border]) for border in borders]
    widths, lengths = np.array([len(group) for group in groups]), np.array([len(border) for border in borders])
    pivots = np.r_[0, widths.cumsum()]
    members = [np.concatenate([np.arange(*pivots[f : f + 2]), border]) for f, border in enumerate(borders)]
    in_parent = [np.searchsorted(members[parent], border) for parent, border in zip(parents, borders, strict=True)]
    return Fronts(
        order=free[order[sequence]].astype(np.uint32),
        pivots=pivots,
        borders=np.r_[0, lengths.cumsum()],
        border=np.concatenate(borders).astype(np.uint32),
        parents=np.array(parents),
        in_parent=np.concatenate(in_parent).astype(np.uint32),
        offsets=np.r_[0, (widths * (widths + 2 * lengths)).cumsum()],
    )


def _nested_dissection(graph: sparse.csr_array) -> Array:
    graph.sort_indices()
    structure = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), np.ones(graph.nnz)
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=structure, comm=PETSc.COMM_SELF)
    rows, columns = matrix.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = rows.getIndices().copy()
    for item in (rows, columns, matrix):
        item.destroy()
    return order


def _delayed(order: Array, constraint: sparse.csr_array) -> Array:
    turn = np.argsort(order).astype(float)
    first = len(order) - constraint.shape[0]
    for row in np.flatnonzero(np.diff(constraint.indptr)):
        entries = slice(*constraint.indptr[row : row + 2])
        turns = turn[constraint.indices[entries]]
        ranking = np.argsort(turns)
        weight = np.cumsum(constraint.data[entries][ranking] ** 2)
        ready = turns[ranking[np.searchsorted(weight, _CONSTRAINT_SHARE * weight[-1])]]
        turn[first + row] = max(turn[first + row], ready + 0.5)
    return np.argsort(turn, kind="stable")


def _supernodes(upper: sparse.csr_array) -> tuple[list[list[int]], list[Array], list[int]]:
    """Symbolic elimination with relaxed amalgamation: each front's pivots, its border, and its parent (or -1)."""
    starts, neighbours = upper.indptr.tolist(), upper.indices.tolist()
    children: list[list[int]] = [[] for _ in starts]
    groups: dict[int, list[int]] = {}
    borders: dict[int, set[int]] = {}
    for column in range(upper.shape[0]):
        border = set(neighbours[starts[column] : starts[column + 1]])
        border.update(*(borders[child] for child in children[column]))
        border.discard(column)
        group = [column]
        for child in sorted(children[column], key=lambda child: -len(borders[child])):
            if len(groups[child]) * (len(group) + len(border) - len(borders[child])) <= _PADDING:
                group = groups.pop(child) + group
                del borders[child]
        groups[column], borders[column] = group, border
        if border:
            children[min(border)].append(column)
    front_of = {column: front for front, group in enumerate(groups.values()) for column in group}
    parents = [front_of[min(border)] if border else -1 for border in borders.values()]
    return list(groups.values()), [np.fromiter(border, int) for border in borders.values()], parents
