"""The nonlinear terms of `dynamics` at all quadrature points, before any reduction."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import basix
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import expand_derivatives

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.expression import Expression
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.compiler import exclusive_cache
from spod_fenicsx.fem.integrand import Factor, degree_in, nonlinear_factors
from spod_fenicsx.fem.mesh.shapes import SHAPES


@dataclass(frozen=True)
class Term:
    """Adds test' (weights * g(s)) to the dynamics, with s_i = fields[i] @ y + offsets[i].

    g is `value`, and vanishes with its derivative at y = 0; slopes[i] is its derivative in s_i.
    test and each field are (points, dofs), weights is (points,) and offsets (variables, points).
    """

    value: Expression
    slopes: list[str]
    test: sparse.csr_array
    weights: Array
    fields: list[sparse.csr_array]
    offsets: Array


def nonlinear_terms(assembler: Assembler) -> list[Term]:
    """Collective. Every rank gets all points, in an order that no partition affects."""
    form = expand_derivatives(assembler.equation.dynamics(assembler.state, assembler.test))
    degree = degree_in(assembler.point)
    # A measure on several groups gives one integral for each.
    alike = defaultdict(list)
    for integral in form.integrals():
        if degree(integral.integrand()) > 1:
            alike[integral.integrand(), integral.integral_type(), repr(integral.metadata())].append(integral)
    terms = []
    for integrals in alike.values():
        terms += _Rule(assembler, integrals).terms(integrals[0].integrand())
    return terms


class _Rule:
    """The quadrature that the full model uses for integrals that differ only in where they apply."""

    def __init__(self, assembler: Assembler, integrals: list[Any]) -> None:
        self.assembler, self.mesh = assembler, assembler.domain.mesh
        kind, metadata = integrals[0].integral_type(), integrals[0].metadata()
        if kind not in ("cell", "exterior_facet") or metadata.get("quadrature_rule", "default") != "default":
            raise InputError(
                "A term of `dynamics` that is not quadratic must be an integral over cells (dx) or boundary "
                "facets (ds), with the default quadrature rule. Move it to one, and set only its degree."
            )
        on_cells = kind == "cell"
        cell_type = assembler.domain.data.cell_type
        shape = cell_type if on_cells else SHAPES[cell_type].facet
        if shape == "point":
            self.points, self.weights = np.zeros((1, 0)), np.ones(1)
            self.scale = ufl.sign(ufl.JacobianDeterminant(self.mesh))  # of size one; an expression must name its mesh
        else:
            self.points, self.weights = basix.make_quadrature(basix.CellType[shape], metadata["quadrature_degree"])
            self.scale = abs(ufl.JacobianDeterminant(self.mesh))
            if not on_cells:
                self.scale = ufl.classes.FacetJacobianDeterminant(self.mesh)
        self.entities = np.concatenate([self._entities(integral) for integral in integrals])
        self.cells = self.entities if on_cells else self.entities[:, 0]
        keys = 8 * np.asarray(self.mesh.topology.original_cell_index)[self.cells]
        keys = keys if on_cells else keys + self.entities[:, 1]
        self.order = np.argsort(np.concatenate(assembler.comm.allgather(keys)), kind="stable")

    def terms(self, integrand: Any) -> list[Term]:
        factors = nonlinear_factors(integrand, self.assembler.point)
        # Each evaluation costs a compilation, so all factors share two.
        data = list(dict.fromkeys([self.scale, *(item for factor in factors for item in factor.data)]))
        fields = list(dict.fromkeys(item for factor in factors for item in (factor.test, *factor.fields)))
        sampled = dict(zip(data, self._values(data).reshape(-1, len(data)).T, strict=True))
        sampled |= dict(zip(fields, self._matrices(fields), strict=True))
        return [self._term(factor, sampled) for factor in factors]

    def _term(self, factor: Factor, sampled: dict[Any, Any]) -> Term:
        weights = np.abs(sampled[self.scale]) * np.tile(self.weights, len(self.order))
        test, fields = sampled[factor.test], [sampled[field] for field in factor.fields]
        data = [sampled[item] for item in factor.data]
        offsets = [*np.zeros((len(fields), len(weights))), *data]
        at_rest = {f"s{index}": values for index, values in enumerate(offsets)}
        value, *slopes = (_compiled(text, len(offsets)).unchecked(**at_rest) for text in [factor.text, *factor.slopes])
        if not np.isfinite([value, *slopes]).all():
            raise InputError(
                "`dynamics` or its derivative is not finite at y = 0, where the reduced model is built. "
                "Shift the state, as in ln(1 + y), or regularise the term, as in sqrt(1e-8 + y**2)."
            )
        text, derivatives = factor.text, factor.slopes + ["0"] * len(data)
        fields += [sparse.csr_array(test.shape)] * len(data)
        if np.any([value, *slopes]):
            # The tangent at y = 0 is affine in y, so it is one more variable.
            text, derivatives = f"{text}-s{len(offsets)}", [*derivatives, "-1"]
            fields.append(sum(sparse.diags_array(slope) @ field for slope, field in zip(slopes, fields, strict=False)))
            offsets.append(value)
        return Term(_compiled(text, len(offsets)), derivatives, test, weights, fields, np.array(offsets))

    def _entities(self, integral: Any) -> Array:
        """This rank's cells, or its pairs of a cell and a local facet."""
        topology, tags, marker = self.mesh.topology, integral.subdomain_data(), integral.subdomain_id()
        on_cells = integral.integral_type() == "cell"
        if marker == "everywhere":
            owned = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
            found = owned if on_cells else dolfinx.mesh.exterior_facet_indices(topology)
        elif isinstance(tags, dolfinx.mesh.MeshTags):
            found = tags.find(marker)
        else:
            raise InputError("A nonlinear term's measure needs mesh tags as subdomain_data. Use domain.ds(...).")
        kind = fem.IntegralType.cell if on_cells else fem.IntegralType.exterior_facet
        entities = np.asarray(fem.compute_integration_domains(kind, topology, found))
        return entities if on_cells else entities.reshape(-1, 2)

    def _values(self, scalars: list[Any]) -> Array:
        """(entities, points, scalars), and the cell's dofs last if the scalars hold the test function."""
        comm = self.assembler.comm
        with exclusive_cache(comm) as options:
            options["cffi_extra_compile_args"] = ["-O0", "-g0"]  # it runs once
            expression = fem.Expression(ufl.as_vector(scalars), self.points, comm=comm, jit_options=options)
        return self._gathered(expression.eval(self.mesh, self.entities))

    def _gathered(self, local: Array) -> Array:
        return np.concatenate(self.assembler.comm.allgather(local))[self.order]

    def _matrices(self, fields: list[Any]) -> list[sparse.csr_array]:
        """For each component or derivative, the map from the dofs to its values at the points."""
        space, layout = self.assembler.space, self.assembler.layout
        shapes = [ufl.replace(field, {self.assembler.point: ufl.TestFunction(space)}) for field in fields]
        values = self._values(shapes)
        dofs = layout.index.reshape(-1, space.dofmap.bs)[space.dofmap.list[self.cells]]
        columns = self._gathered(dofs.reshape(len(self.cells), values.shape[-1])).repeat(len(self.points), axis=0)
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        shape = (len(columns), layout.size)
        return [
            sparse.csr_array((values[:, :, index].ravel(), columns.ravel(), starts), shape)[:, : layout.state_size]
            for index in range(len(fields))
        ]


def _compiled(text: str, variables: int) -> Expression:
    try:
        return Expression(text, [f"s{index}" for index in range(variables)])
    except InputError as error:
        raise InputError(
            f"A nonlinear term of `dynamics` is too long: split it into several integrals. {error}"
        ) from None
