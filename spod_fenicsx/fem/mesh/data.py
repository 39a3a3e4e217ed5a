"""A checked mesh as plain arrays, and every question about its groups that needs no MPI."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.case.fields import Group
from spod_fenicsx.errors import InputError

type CellType = Literal["triangle", "quadrilateral"]

# The local nodes of each side, in turn around the cell: start, end and, at second order, middle.
SIDES = {
    "triangle": np.array([[0, 1, 5], [1, 2, 3], [2, 0, 4]]),
    "quadrilateral": np.array([[0, 1, 4], [1, 3, 6], [3, 2, 7], [2, 0, 5]]),
}
_HOW_TO_MARK = (
    'Add lines like Physical Curve("inlet") = {1}; in gmsh, and do not use Mesh.SaveAll with format 2.2. '
    "XDMF and DOLFIN XML need facet tags, in the file or in one beside it. Or pick facets by `where`."
)


@dataclass(frozen=True, eq=False)
class Labelled:
    """A physical group: it always has a number, and may have a name."""

    number: int
    name: str | None

    @property
    def label(self) -> str:
        return f'"{self.name}" ({self.number})' if self.name else str(self.number)


@dataclass(frozen=True, eq=False)
class BoundaryGroup(Labelled):
    edges: Array  # (edges, 2) rows of `MeshData.points`; only edges on the domain's boundary
    inner_edges: int = 0  # how many more lie between two cells, where no condition can be set


def find_groups[G: Labelled](wanted: Group, groups: Sequence[G], kind: str) -> list[G]:
    """The groups of that name or, failing that, of that number."""
    found = [group for group in groups if group.name == wanted]
    found = found or [group for group in groups if str(group.number) == str(wanted).strip()]
    if not found:
        # Another letter case will do, unless that leaves a choice.
        alike = [group for group in groups if (group.name or "").casefold() == str(wanted).casefold()]
        found = alike if len({group.name for group in alike}) == 1 else []
    if not found:
        existing = ", ".join(group.label for group in groups)
        cure = f"Its {kind} groups are {existing}." if groups else f"It has no {kind} groups at all."
        if kind == "boundary" and not any(group.number for group in groups):
            cure += f" {_HOW_TO_MARK}"
        raise InputError(f"The mesh has no {kind} group {wanted!r}. {cure}")
    return found


def edge_keys(edges: Array) -> Array:
    """One integer for each row's first two nodes, whichever comes first."""
    ends = edges[:, :2].astype(np.int64)
    return ends.min(axis=1) << 32 | ends.max(axis=1)


def place(points: Array) -> str:
    """The centre of some points, for a message."""
    x, y = points.mean(axis=0)
    return f"({x:.4g}, {y:.4g})"


@dataclass(frozen=True, eq=False)
class MeshData:
    points: Array  # (nodes, 2), each used by a cell
    cells: Array  # (cells, nodes of a cell), in DOLFINx's node order
    cell_type: CellType
    order: int
    groups: tuple[BoundaryGroup, ...]

    @cached_property
    def fingerprint(self) -> str:
        """SHA-256 of the content, in hex; the file's name and format play no part."""
        groups = [(group.number, group.name, len(group.edges)) for group in self.groups]
        digest = hashlib.sha256(repr((self.cell_type, self.points.shape, self.cells.shape, groups)).encode())
        digest.update(self.points.astype("<f8").tobytes())
        for indices in (self.cells, *(group.edges for group in self.groups)):
            digest.update(indices.astype("<i8").tobytes())
        return digest.hexdigest()

    @property
    def sides(self) -> Array:
        """(cells * sides of a cell, order + 1): start, end and, at second order, middle node."""
        return self.cells[:, SIDES[self.cell_type][:, : self.order + 1]].reshape(-1, self.order + 1)

    @cached_property
    def boundary(self) -> Array:
        """The rows of `sides` that belong to one cell alone."""
        sides = self.sides
        _, first, uses = np.unique(edge_keys(sides), return_index=True, return_counts=True)
        return sides[first[uses == 1]]

    @cached_property
    def membership(self) -> Array:
        """(boundary edges, groups): whether the edge is in the group."""
        keys = edge_keys(self.boundary)
        members = [np.isin(keys, edge_keys(group.edges)) for group in self.groups]
        return np.array(members, dtype=bool).reshape(len(self.groups), len(keys)).T

    def with_groups(self, conditions: Sequence[tuple[str, str]]) -> "MeshData":
        """With a group for each (name, expression): the boundary facets at whose midpoints that is not zero."""
        groups, midpoints = list(self.groups), self.points[self.boundary].mean(axis=1)
        for name, condition in conditions:
            chosen = evaluate_profile([condition], midpoints)[:, 0] != 0
            if not chosen.any():
                raise InputError(f"where = {condition!r} holds at the midpoint of no boundary facet. Widen it.")
            if any(group.name == name for group in groups):
                raise InputError(f"There is already a boundary group {name!r}. Choose another name.")
            number = 1 + max((group.number for group in groups), default=0)
            groups.append(BoundaryGroup(number, name, self.boundary[chosen, :2]))
        return replace(self, groups=tuple(groups)) if conditions else self

    def facet_points(self, groups: Iterable[Group]) -> Array:
        """(facets, nodes of one, dimension): where the groups' facets lie."""
        return self.points[self.boundary[self.select(groups)]]

    def select(self, groups: Iterable[Group]) -> Array:
        """For each row of `boundary`, whether it is in any of the groups."""
        found = [group for wanted in groups for group in find_groups(wanted, self.groups, "boundary")]
        for group in found:
            if group.inner_edges:
                raise InputError(
                    f"The group {group.label} has {group.inner_edges} edges inside the domain; conditions "
                    "hold on the boundary alone. If they border a solid, name the fluid in mesh.surface; "
                    "otherwise take them out of the group."
                )
            if not len(group.edges):
                raise InputError(
                    f"The group {group.label} does not touch the domain. "
                    "Check mesh.surface, or leave the group out of the case."
                )
        return self.membership[:, [self.groups.index(group) for group in found]].any(axis=1)

    def require_covered(self, groups: Iterable[Group]) -> None:
        bare = ~self.select(groups)
        if not bare.any():
            return
        owners = [self.groups[i].label for i in np.flatnonzero(self.membership[bare].any(axis=0))]
        message = (
            f"No boundary condition covers {bare.sum()} boundary edges, "
            f"such as the one at {place(self.points[self.boundary[bare][0]])}."
        )
        if owners:
            message += f" Add a [[boundary]] for {', '.join(owners)}."
        if ungrouped := (~self.membership.any(axis=1)).sum():
            message += f" {ungrouped} are in no group: give them a condition, by `where` or in a Physical Curve."
        raise InputError(message)
