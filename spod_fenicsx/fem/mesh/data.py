"""A checked mesh as plain arrays, and every question about its groups that needs no MPI."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.case.fields import Group
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.shapes import FACET_NAMES, GMSH_ENTITIES, SHAPES, facet_keys, side_nodes

_HOW_TO_MARK = (
    'Add lines like Physical Curve("inlet") = {1}; in gmsh (Physical Surface in 3D, Physical Point in 1D), '
    "and do not use Mesh.SaveAll with format 2.2. "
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
    facets: Array  # (facets, corners) rows of `MeshData.points`; only those on the domain's boundary
    inner_facets: int = 0  # how many more lie between two cells, where no condition can be set


@dataclass(frozen=True)
class Remainder:
    """Serves as a group: the facets of `groups` that are in none of `without`."""

    groups: tuple[Group, ...]
    without: tuple[Group, ...]

    def __repr__(self) -> str:
        return f"{', '.join(map(repr, self.groups))} without {', '.join(map(repr, self.without))}"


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


def place(points: Array) -> str:
    """The centre of some points, for a message."""
    return f"({', '.join(f'{value:.4g}' for value in points.mean(axis=0))})"


@dataclass(frozen=True, eq=False)
class MeshData:
    points: Array  # (nodes, dimension), each used by a cell
    cells: Array  # (cells, nodes of a cell), in DOLFINx's node order
    cell_type: str  # a key of SHAPES
    order: int
    groups: tuple[BoundaryGroup, ...]
    size: float | None = None  # the mesh.size that a script was meshed at

    @cached_property
    def fingerprint(self) -> str:
        """SHA-256 of the content, in hex; the file's name and format play no part."""
        groups = [(group.number, group.name, len(group.facets)) for group in self.groups]
        digest = hashlib.sha256(repr((self.cell_type, self.points.shape, self.cells.shape, groups)).encode())
        digest.update(self.points.astype("<f8").tobytes())
        for indices in (self.cells, *(group.facets for group in self.groups)):
            digest.update(indices.astype("<i8").tobytes())
        return digest.hexdigest()

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def summary(self) -> str:
        return f"{len(self.cells):,} {SHAPES[self.cell_type].plural} of order {self.order}"

    @property
    def facet_name(self) -> str:
        return FACET_NAMES[self.dimension]

    @property
    def facet_corners(self) -> int:
        return SHAPES[SHAPES[self.cell_type].facet].corners

    def keys(self, facets: Array) -> Array:
        """One value for each row of a facet's nodes, the same from both its sides."""
        return facet_keys(facets[:, : self.facet_corners])

    @property
    def sides(self) -> Array:
        """(cells * sides of a cell, nodes of a side): the corners in turn, then the middle nodes."""
        local = side_nodes(self.cell_type, self.order)
        return self.cells[:, local].reshape(-1, local.shape[1])

    @cached_property
    def boundary(self) -> Array:
        """The rows of `sides` that belong to one cell alone."""
        sides = self.sides
        _, first, uses = np.unique(self.keys(sides), return_index=True, return_counts=True)
        return sides[first[uses == 1]]

    @cached_property
    def membership(self) -> Array:
        """(boundary facets, groups): whether the facet is in the group."""
        keys = self.keys(self.boundary)
        members = [np.isin(keys, self.keys(group.facets)) for group in self.groups]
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
            groups.append(BoundaryGroup(number, name, self.boundary[chosen, : self.facet_corners]))
        return replace(self, groups=tuple(groups)) if conditions else self

    def facet_points(self, groups: Iterable[Group]) -> Array:
        """(facets, nodes of one, dimension): where the groups' facets lie."""
        return self.points[self.boundary[self.select(groups)]]

    def select(self, groups: Iterable[Group | Remainder]) -> Array:
        """For each row of `boundary`, whether it is in any of the groups."""
        chosen = np.zeros(len(self.boundary), dtype=bool)
        for wanted in groups:
            if isinstance(wanted, Remainder):
                chosen |= self.select(wanted.groups) & ~self.select(wanted.without)
            else:
                chosen |= self._facets_of(wanted)
        return chosen

    def _facets_of(self, wanted: Group) -> Array:
        found = find_groups(wanted, self.groups, "boundary")
        for group in found:
            if group.inner_facets:
                raise InputError(
                    f"The group {group.label} has {group.inner_facets} {self.facet_name} inside the domain; conditions "
                    "hold on the boundary alone. If they border a solid, name the fluid in mesh.surface; "
                    "otherwise take them out of the group."
                )
            if not len(group.facets):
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
            f"No boundary condition covers {bare.sum()} boundary {self.facet_name}, "
            f"such as the one at {place(self.points[self.boundary[bare][0]])}."
        )
        if owners:
            message += f" Add a [[boundary]] for {', '.join(owners)}."
        if ungrouped := (~self.membership.any(axis=1)).sum():
            entity = GMSH_ENTITIES[self.dimension - 1]
            message += f" {ungrouped} are in no group: give them a condition, by `where` or in a Physical {entity}."
        raise InputError(message)
