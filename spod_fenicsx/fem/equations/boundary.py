"""Dirichlet data as a linear map of [1, mu, u]."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.interface import Dirichlet, Field, Groups, listed
from spod_fenicsx.fem.equations.periodic import SharedTies, Ties, periodic_links, ties_of
from spod_fenicsx.fem.layout import Layout, Partition
from spod_fenicsx.fem.mesh.data import place

# Net flux, as a share of the gross flux, that interpolating balanced data on a coarse mesh can leave.
_FLUX_TOLERANCE = 1e-3
# The slope below which a facet lies along the axes.
_FLATNESS = 1e-6


@dataclass(frozen=True)
class BoundaryData:
    """x[dofs] = values @ [1, mu, u], and `ties` among the others. An enclosed flow's last dof pins the pressure."""

    dofs: Array
    values: Array
    ties: Ties

    def on(self, partition: Partition) -> "BoundaryData":
        held, dofs = partition.places(self.dofs)
        return BoundaryData(dofs, self.values[held], SharedTies(self.ties, partition))


def boundary_data(assembler: Assembler, parameters: int, inputs: int) -> BoundaryData:
    layout, equation = assembler.layout, assembler.equation
    values = np.zeros((layout.size, 1 + parameters + inputs))
    prescribed = np.zeros(layout.size, dtype=bool)
    column = 1 + parameters + len(equation.controls)
    at_rest = np.zeros(layout.size, dtype=bool)
    wanted = []
    given = [entry for entry in equation.dirichlet if entry.equals is None]
    for entry in sorted(given, key=lambda entry: not entry.control_modes):
        dofs, width = _entry_dofs(assembler, entry)
        prescribed[dofs] = True
        values[dofs, : 1 + parameters if entry.control_modes else None] = 0
        for target, field in _columns(entry, column):
            values[dofs, target] = nodal_values(width, field(layout.coordinates[dofs[::width]].T), len(dofs))
        column += len(entry.control_modes)
        wanted.append((entry, dofs, values[dofs, : 1 + parameters]))
        if not entry.control_modes and not values[dofs].any():
            at_rest[dofs] = True
    # A lid's corners would carry flow through the walls beside them.
    values[at_rest] = 0
    for entry, dofs, own in wanted:
        _require_effect(entry, own, values[dofs, : 1 + parameters])
    links = periodic_links(equation.periodic, assembler.domain, layout) + _uniform_links(assembler, prescribed)
    if equation.constraint is not None and assembler.domain.data.cell_type == "tetrahedron":
        links.append(_stranded_multipliers(assembler, prescribed))
    ties = _free_ties(ties_of(links, layout.size), prescribed, values)
    for index in range(len(equation.controls), inputs):
        if not values[:, 1 + parameters + index].any():
            raise InputError(
                f"Control input {index + 1} is zero at every node that no fixed boundary value claims. Give it a "
                "profile that is not zero, on facets of its own, or refine the mesh there."
            )
    if equation.constraint is not None and _is_enclosed(assembler, prescribed, values, parameters, ties):
        prescribed[layout.state_size] = True
        ties = _free_ties(ties, prescribed, values)
    return BoundaryData(np.flatnonzero(prescribed), values[prescribed], ties)


def _uniform_links(assembler: Assembler, prescribed: Array) -> list[Array]:
    """Pairs of dofs (2, count): each uniform component's first with its others, and with those that equal it."""
    equation, layout, links = assembler.equation, assembler.layout, []
    for component in equation.uniform:
        if component not in range(layout.width) or prescribed[component : layout.state_size : layout.width].any():
            raise InputError(
                f"`uniform` lists {component!r}, which must be a component from 0 to {layout.width - 1} without a "
                "boundary value. Give each Dirichlet its `components`."
            )
        followers = [_entry_dofs(assembler, entry)[0] for entry in equation.dirichlet if entry.equals == component]
        dofs = np.concatenate([np.arange(component, layout.state_size, layout.width), *followers])
        dofs = dofs[~prescribed[dofs]]
        links.append(np.array([np.full(len(dofs), component), dofs]))
    return links


def _require_effect(entry: Dirichlet, wanted: Array, held: Array) -> None:
    """Of the entry's values (dofs, 1 + parameters) that are not zero, some must hold."""
    size = 1e-9 * np.abs(wanted).max(axis=0, initial=0)
    given = (np.abs(wanted) > size).any(axis=1)
    if given.any() and not (np.abs(held - wanted) <= size).all(axis=1)[given].any():
        raise InputError(
            f"The boundary value on {', '.join(map(repr, listed(entry.groups)))} holds at no node, since other entries "
            "claim them all. Take its facets out of those entries, or refine the mesh there."
        )


def _stranded_multipliers(assembler: Assembler, prescribed: Array) -> Array:
    """(2, count): each multiplier that acts on no free dof, and the neighbour whose value it takes.

    A tetrahedron in a corner may have all its nodes on walls, which leaves the pressure at its tip undetermined.
    """
    dofs = assembler.layout.state_size
    form = assembler.equation.constraint.form(assembler.trial, ufl.TestFunctions(assembler.space)[1])  # type: ignore[union-attr]
    coupling = abs(assembler.matrix(assembler.compile(form))[dofs:])
    acts = coupling @ ~prescribed > 1e-10 * coupling.sum(axis=1)
    stranded, others = np.flatnonzero(~acts), np.flatnonzero(acts)
    if not len(stranded) or not len(others):
        return np.zeros((2, 0), dtype=int)
    return dofs + np.array([stranded, others[(coupling[stranded] @ coupling[others].T).argmax(axis=1)]])


def _free_ties(ties: Ties, prescribed: Array, values: Array) -> Ties:
    """Where one of some tied dofs is prescribed, all become so, in place. Returns the other ties."""
    only_copy = prescribed[ties.copies] & ~prescribed[ties.originals]
    values[ties.originals[only_copy]] = values[ties.copies[only_copy]]
    prescribed[ties.originals[only_copy]] = True
    ties.spread(values)
    free = ~ties.spread(prescribed)[ties.copies]
    return Ties(ties.copies[free], ties.originals[free])


def _entry_dofs(assembler: Assembler, entry: Dirichlet) -> tuple[Array, int]:
    """The dofs that the entry sets, and how many of them each node has."""
    width = assembler.layout.width
    if isinstance(entry.components, str):
        return _normal_dofs(assembler, entry.groups), 1
    components = list(range(width) if entry.components is None else entry.components)
    if not components or not set(components) <= set(range(width)):
        raise InputError(f"Dirichlet({entry.groups!r}, ...) needs components from 0 to {width - 1}, not {components}.")
    return group_dofs(assembler, entry.groups).reshape(-1, width)[:, components].ravel(), len(components)


def _normal_dofs(assembler: Assembler, groups: Groups) -> Array:
    domain, layout = assembler.domain, assembler.layout
    if layout.width < domain.dimension:
        raise InputError(f"Slip on {groups!r} needs a state that begins with a velocity. Remove it.")
    chosen = domain.data.select(listed(groups))
    extents = np.ptp(domain.data.points[domain.data.boundary], axis=1)
    across = extents <= _FLATNESS * extents.max(axis=1, keepdims=True)
    if (askew := chosen & ~across.any(axis=1)).any():
        raise InputError(
            f"Slip needs walls along the coordinate axes, and {groups!r} is slanted or curved at "
            f"{place(domain.data.points[domain.data.boundary[askew][0]])}. Turn the mesh, or give a velocity there."
        )
    sides = [_facet_dofs(assembler, domain.local_facets(chosen & flat)) for flat in across.T]
    return np.concatenate([dofs[axis :: layout.width] for axis, dofs in enumerate(sides)])


def group_dofs(assembler: Assembler, groups: Groups) -> Array:
    """The sorted whole indices of the state's dofs on the mesh groups."""
    return _facet_dofs(assembler, assembler.domain.facets(*listed(groups)))


def _facet_dofs(assembler: Assembler, facets: Array) -> Array:
    layout = assembler.layout
    nodes = fem.locate_dofs_topological(layout.state_space, assembler.domain.dimension - 1, facets)
    local = layout.state_index.reshape(-1, layout.width)[nodes].ravel()
    return np.unique(np.concatenate(assembler.comm.allgather(local)))


def node_points(layout: Layout, dofs: Array | slice = slice(None)) -> Array:
    """(dimension, nodes): the points of the nodes that the dofs, complete in their components, belong to."""
    return layout.coordinates[dofs][:: layout.width].T


def nodal_values(width: int, values: ArrayLike, count: int) -> Array:
    """The values of a field with `width` components at some nodes, as `count` dof values."""
    array = np.asarray(values, dtype=float)
    shape = (width, count // width)
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"A field returned values shaped {array.shape}; they must be shaped {shape}.") from None
    if not np.isfinite(array).all():
        raise InputError("A boundary or initial field returned NaN or infinity. Make it finite on the mesh.")
    return array.T.ravel()


def _columns(entry: Dirichlet, first_input: int) -> list[tuple[int, Field]]:
    fields = [
        (0, entry.value),
        *enumerate(entry.parameter_modes, 1),
        *enumerate(entry.control_modes, first_input),
    ]
    return [(column, field) for column, field in fields if field is not None]


def _flux_weights(assembler: Assembler) -> Array:
    """The load of a constant multiplier."""
    unit = np.zeros(assembler.layout.size)
    unit[assembler.layout.state_size :] = 1
    return assembler.residual(unit, 0.0) - assembler.residual(0 * unit, 0.0)


def has_net_flux(assembler: Assembler, values: Array) -> Array:
    """For each column of boundary values (size, count)."""
    layout, flux = assembler.layout, _flux_weights(assembler)
    weights = np.linalg.norm(flux[: layout.state_size].reshape(-1, layout.width), axis=1).repeat(layout.width)
    return np.abs(flux @ values) > _FLUX_TOLERANCE * (weights @ np.abs(values[: layout.state_size]))


def _is_enclosed(assembler: Assembler, prescribed: Array, values: Array, parameters: int, ties: Ties) -> bool:
    """Whether a constant multiplier does nothing; then the boundary data must carry no net flux."""
    flux = _flux_weights(assembler)
    if np.abs(ties.fold(flux.copy())[~prescribed]).max() > 1e-6 * np.abs(flux).max():
        return False
    net = flux @ values
    for column in np.flatnonzero(has_net_flux(assembler, values)):
        source = "the fixed velocities" if column == 0 else f"parameter mode {column}"
        if column > parameters:
            source = f"control input {column - parameters}"
        raise InputError(
            f"The flow is enclosed, but a net flux of {net[column]:.3g} enters through {source}, which "
            "incompressible flow cannot take. Balance inflow and outflow, or mark a boundary with outflow = true."
        )
    return True
