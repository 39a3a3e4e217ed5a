"""A digest of a full model's equation, which no partition of the mesh affects."""

import hashlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.equations.forms import element_of
from spod_fenicsx.fem.equations.interface import Equation
from spod_fenicsx.fem.mesh import Domain
from spod_fenicsx.fem.model import FullModel


def equation_digest(full: FullModel, ignored: Collection[str] = ()) -> str:
    """Of the mesh, the UFL forms, their coefficients' values, the boundary data and the outputs. Collective.

    It is that of the same equation without the `ignored` outputs.
    """
    boundary = full.whole.boundary
    parts = [full.space_fingerprint, values_digest(boundary.dofs), values_digest(boundary.values)]
    outputs, ties, (reactions, points) = full.equation.outputs, boundary.ties, full.outputs.definition
    equation = replace(full.equation, outputs=[output for output in outputs if output.name not in ignored])
    kept = np.array([output.name not in ignored for output in outputs], dtype=bool)
    at_points = np.array([output.value is not None for output in outputs], dtype=bool)
    parts += map(values_digest, (ties.copies, ties.originals, reactions[:, kept], points[kept[at_points]]))
    parts.append(repr([(output.name, output.scale) for output in equation.outputs]))
    # Which parameter a term belongs to does not show in its form.
    parts.append(repr([[form is None for form in forms] for forms in (equation.loads, equation.parameter_terms)]))
    parts.append(repr((len(equation.controls), equation.source is None)))
    for form in _forms(equation, full.domain):
        parts.append(form.signature())
        parts += [np.asarray(constant.value).tobytes().hex() for constant in form.constants()]
        parts += [_function_digest(function) for function in form.coefficients() if hasattr(function, "x")]
        parts += [_tags_digest(integral.subdomain_data(), full.domain) for integral in form.integrals()]
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:16]


def values_digest(values: Array) -> str:
    """To 36 bits of the largest value, since the order of a sum or a node's last digit may differ between runs."""
    exponent = np.frexp(np.abs(values).max(initial=0) * 1.001)[1]
    rounded = np.rint(np.ldexp(np.asarray(values, dtype=float), 36 - exponent)) + 0.0
    return hashlib.sha256(f"{exponent} {rounded.shape}".encode() + rounded.tobytes()).hexdigest()[:16]


def _forms(equation: Equation, domain: Domain) -> Iterator[Any]:
    def space(element: Any) -> Any:
        return ufl.FunctionSpace(domain.mesh.ufl_domain(), element_of(element, domain))

    states = space(equation.element)
    a, y, v = ufl.Coefficient(states), ufl.Coefficient(states), ufl.TestFunction(states)
    yield from (build(y, v) for build in (equation.mass, equation.dynamics, equation.cost))
    yield from (build(v) for build in (*equation.controls, *equation.loads, equation.source) if build)
    yield from (build(y, v) for build in equation.parameter_terms if build)
    yield from (output.functional(y) for output in equation.outputs if output.functional)
    if equation.convection is not None:
        yield equation.convection(a, y, v)
    if equation.constraint is not None:
        yield equation.constraint.form(y, ufl.TestFunction(space(equation.constraint.element)))


def _function_digest(function: Any) -> str:
    """Cell by cell in the mesh file's order. Within a cell the values are sorted, as their order may vary."""
    space = function.function_space
    topology = space.mesh.topology
    owned = topology.index_map(topology.dim).size_local
    values = np.sort(function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[:owned]], axis=1)
    parts = space.mesh.comm.allgather((np.array(topology.original_cell_index[:owned]), values))
    cells, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    return values_digest(values[np.argsort(cells)])


def _tags_digest(tags: Any, domain: Domain) -> str:
    """Which entities carry which tag, with an entity named by its nodes in the mesh file."""
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        return "" if tags is None else repr(tags)
    mesh = domain.mesh
    mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
    nodes = mesh.geometry.input_global_indices[dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.indices)]
    rows = [(int(tag), *sorted(row.tolist())) for tag, row in zip(tags.values, nodes, strict=True)]
    everywhere = sorted({row for part in domain.comm.allgather(rows) for row in part})
    return hashlib.sha256(repr(everywhere).encode()).hexdigest()[:16]
