"""A trilinear form as products of fields at quadrature points, evaluated without DOLFINx's assembly."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel
from spod_fenicsx.fem.convection_lanes import add_products, by_cell
from spod_fenicsx.fem.integrand import Monomials, monomials
from spod_fenicsx.fem.layout import Layout

# Cells that the kernel takes side by side: enough for the vector units, few enough for the cache.
_BATCH = 128
# The three arguments of c(a, y, v), as columns of a table of terms.
_A, _Y, _V = 0, 1, 2

# The terms of a matrix between two components: for each pair of derivatives, the slots of x and their weights' indices.
type _Block = tuple[tuple[tuple[int, int], tuple[tuple[int, int], ...]], ...]


class Convection:
    """c(a, y, v) = sum over terms t, points q and cells of weights[t] a[slot] y[slot] v[slot], on this rank's cells.

    A slot is the value or a reference derivative of one component, so all cells share one table of shape
    functions. Raises NotImplementedError unless the form is one integral over all cells, with constant coefficients.
    """

    def __init__(self, form: Any, layout: Layout) -> None:
        space, self.size = layout.state_space, layout.size
        arguments = [ufl.Coefficient(space) for _ in range(3)]
        integrand, degree = _single_integral(form(*arguments))
        points, weights = basix.make_quadrature(space.mesh.basix_cell(), degree)
        element = space.ufl_element()
        self._tables = np.ascontiguousarray((element.sub_elements or [element])[0].tabulate(1, points))
        topology = space.mesh.topology
        nodes = space.dofmap.list[: topology.index_map(topology.dim).size_local]
        if self._tables.shape[2:] != nodes.shape[1:]:
            raise NotImplementedError
        self._cells = len(nodes)
        # The first cells fill up the last batch, with no weight.
        cells = np.arange(-(-len(nodes) // _BATCH) * _BATCH) % len(nodes)
        dofs = layout.state_index.reshape(-1, layout.width)[nodes[cells]]
        self._dofs = np.ascontiguousarray(dofs.T, dtype=np.uint32)
        jacobians = _jacobians(space.mesh, points)[:, cells]
        volumes = weights[:, None] * np.abs(np.linalg.det(jacobians))
        volumes[:, len(nodes) :] = 0
        terms = _reference_terms(monomials(integrand, arguments), np.linalg.inv(jacobians))
        # The components share their weights, and reading those takes much of the kernel's time.
        distinct = {factor.tobytes(): factor for factor in terms.values()}
        indices = {key: index for index, key in enumerate(distinct)}
        self._weights = np.array([volumes * factor for factor in distinct.values()])
        self._terms = np.array([(*slots, indices[factor.tobytes()]) for slots, factor in terms.items()])
        self._forward = self._roles((_V, _A, _Y))
        self._backward = self._roles((_A, _V, _Y), (_Y, _V, _A))
        self._frozen = self._by_block(self._roles((_V, _Y, _A)))
        self._derivative = self._by_block(self._roles((_V, _Y, _A), (_V, _A, _Y)))

    def subtract(self, x: Array, result: Array) -> None:
        """result -= c(x, x, .)"""
        _subtract_products(x, x, self._dofs, self._tables, self._forward, self._weights, result)

    def add_in_lanes(self, x: Array, result: Array) -> None:
        """result += c(x, x, .) for arrays (size, LANES)."""
        add_products(x, result, *self._by_cell)

    @cached_property
    def _by_cell(self) -> tuple[Any, ...]:
        return by_cell(self._dofs[..., : self._cells], self._tables, self._forward, self._weights[..., : self._cells])

    def subtract_transposed(self, x: Array, weight: Array, result: Array) -> None:
        """result -= c(., x, weight) + c(x, ., weight)"""
        _subtract_products(weight, x, self._dofs, self._tables, self._backward, self._weights, result)

    def derivative_entries(self) -> tuple[Array, Array]:
        """Rows and columns, with repeats, of the matrix of c(., x, .) + c(x, ., .)."""
        return self._entries(self._derivative)

    def derivative_values(self, x: Array) -> Array:
        return self._values(self._derivative, x)

    def tensor(self, test: Array, columns: Array, precision: type) -> Array:
        """T[i, j, k] = c(columns[:, j], columns[:, k], test[:, i])."""
        starts, indices, place = self._frozen_pattern
        left: Array = np.ascontiguousarray(test.T, precision)
        right: Array = np.ascontiguousarray(columns, precision)
        images = np.empty_like(right)
        tensor = np.empty((len(left), right.shape[1], right.shape[1]))
        for j, column in enumerate(np.ascontiguousarray(columns.T)):
            values: Array = _summed(place, self._values(self._frozen, column), np.zeros(len(indices), precision))
            _sparse_times_dense(starts, indices, values, right, images)
            tensor[:, j] = left @ images
        return tensor

    @cached_property
    def _frozen_pattern(self) -> tuple[Array, Array, Array]:
        """The row starts and columns of the matrix of c(x, ., .), and where each cell's values go in it."""
        rows, columns = self._entries(self._frozen)
        keys, place = np.unique(rows * self.size + columns, return_inverse=True)
        rows, columns = np.divmod(keys, self.size)
        return np.searchsorted(rows, np.arange(self.size + 1)), columns.astype(np.uint32), place.astype(np.uint32)

    def _roles(self, *orders: tuple[int, int, int]) -> Array:
        return np.ascontiguousarray(np.vstack([self._terms[:, [*order, 3]] for order in orders]))

    def _by_block(self, terms: Array) -> dict[tuple[int, int], _Block]:
        """For each pair of components."""
        blocks: dict[Any, dict[Any, list[tuple[int, int]]]] = defaultdict(lambda: defaultdict(list))
        for test, trial, slot, index in sorted(terms.tolist()):
            components, derivatives = zip(*(divmod(each, len(self._tables)) for each in (test, trial)), strict=True)
            blocks[components][derivatives].append((slot, index))
        return {pair: tuple((key, tuple(items)) for key, items in block.items()) for pair, block in blocks.items()}

    def _entries(self, blocks: dict[tuple[int, int], Any]) -> tuple[Array, Array]:
        pairs = [np.broadcast_arrays(self._dofs[row][:, None], self._dofs[column]) for row, column in blocks]
        rows, columns = np.array(pairs, dtype=np.int64).swapaxes(0, 1)
        return rows.ravel(), columns.ravel()

    def _values(self, blocks: dict[tuple[int, int], _Block], x: Array) -> Array:
        nodal, count = x[self._dofs], len(self._tables)
        values = np.empty((len(blocks), nodal.shape[1] ** 2, nodal.shape[2]))
        slots = {slot for block in blocks.values() for _, terms in block for slot, _ in terms}
        fields = {slot: self._tables[slot % count] @ nodal[slot // count] for slot in slots}
        known: dict[_Block, Array] = {}
        for result, block in zip(values, blocks.values(), strict=True):
            if block in known:
                result[:] = known[block]
                continue
            test, trial = self._tables[np.transpose([derivatives for derivatives, _ in block])]
            shapes = np.einsum("tqi,tqj->ijtq", test, trial).reshape(len(result), -1)
            factors = [sum(self._weights[index] * fields[slot] for slot, index in terms) for _, terms in block]
            known[block] = np.matmul(shapes, np.vstack(factors), out=result)
        return values.ravel()


def _single_integral(form: Any) -> tuple[Any, int]:
    integral, *others = expand_derivatives(form).integrals()
    if others or integral.integral_type() != "cell" or integral.subdomain_id() != "everywhere":
        raise NotImplementedError
    degree = integral.metadata().get("quadrature_degree", -1)
    return integral.integrand(), degree if degree >= 0 else estimate_total_polynomial_degree(integral.integrand())


def _jacobians(mesh: Any, points: Array) -> Array:
    """(points, cells, dimension, dimension): dx/dX of the map from the reference cell."""
    slopes = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].tabulate(1, points)[1:]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], : len(slopes)]
    return np.einsum("rqn,cnx->qcxr", slopes, corners, optimize=True)


def _reference_terms(polynomial: Monomials, inverses: Array) -> dict[tuple[int, ...], Array]:
    """The chain rule: the factor (points, cells) of each triple of slots."""
    dimension = inverses.shape[-1]

    def slots(component: int, direction: int | None) -> Iterator[tuple[int, Any]]:
        first = component * (1 + dimension)
        if direction is None:
            yield first, 1.0
        else:
            yield from ((first + 1 + axis, inverses[:, :, axis, direction]) for axis in range(dimension))

    terms: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(inverses.shape[:2]))
    for fields, coefficient in polynomial.items():
        for (a, by_a), (y, by_y), (v, by_v) in product(*(slots(*field[1:]) for field in fields)):
            terms[a, y, v] += coefficient * by_a * by_y * by_v
    return terms


@kernel
def _at_points(x: Array, dofs: Array, start: int, tables: Array, spans: Array, nodal: Array, fields: Array) -> None:
    derivatives, _, nodes = tables.shape
    for component in range(len(dofs)):
        low, high = spans[component, 0], spans[component, 1]
        if low < high:
            for node in range(nodes):
                index = dofs[component, node, start:]
                for cell in range(_BATCH):
                    nodal[node, cell] = x[index[cell]]
            slots = fields[component * derivatives + low : component * derivatives + high]
            np.dot(tables[low:high].reshape(-1, nodes), nodal, slots.reshape(-1, _BATCH))


@kernel
def _subtract_products(
    first: Array, second: Array, dofs: Array, tables: Array, terms: Array, weights: Array, result: Array
) -> None:
    """Each row of `terms` holds the slots of the result, of `first` and of `second`, and the index of its weights."""
    derivatives, points, nodes = tables.shape
    # For each of the three and each component, the range of derivatives in use.
    spans = np.zeros((3, len(dofs), 2), np.int64)
    spans[:, :, 0] = derivatives
    for term in range(len(terms)):
        for role in range(3):
            span, derivative = spans[role, terms[term, role] // derivatives], terms[term, role] % derivatives
            span[0], span[1] = min(span[0], derivative), max(span[1], derivative + 1)
    nodal, shape = np.zeros((nodes, _BATCH)), (len(dofs) * derivatives, points, _BATCH)
    left, right, sums = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for start in range(0, dofs.shape[2], _BATCH):
        _at_points(first, dofs, start, tables, spans[1], nodal, left)
        _at_points(second, dofs, start, tables, spans[2], nodal, right)
        for point in range(points):
            for term in range(len(terms)):
                weight, total = weights[terms[term, 3], point, start:], sums[terms[term, 0], point]
                one, other = left[terms[term, 1], point], right[terms[term, 2], point]
                for cell in range(nodal.shape[1]):
                    total[cell] += weight[cell] * one[cell] * other[cell]
        for component in range(len(dofs)):
            low, high = spans[0, component, 0], spans[0, component, 1]
            if low < high:
                slots = sums[component * derivatives + low : component * derivatives + high].reshape(-1, _BATCH)
                np.dot(tables[low:high].reshape(-1, nodes).T, slots, nodal)
                slots[:] = 0.0
                for node in range(nodes):
                    index = dofs[component, node, start:]
                    for cell in range(_BATCH):
                        result[index[cell]] -= nodal[node, cell]


@kernel
def _summed(places: Array, values: Array, sums: Array) -> Array:
    for entry in range(len(places)):
        sums[places[entry]] += values[entry]
    return sums


@kernel
def _sparse_times_dense(starts: Array, columns: Array, values: Array, dense: Array, result: Array) -> None:
    """SciPy's product does not use the wide vector units, and takes several times as long."""
    for row in range(len(result)):
        for j in range(dense.shape[1]):
            result[row, j] = 0
        entry, end, total = starts[row], starts[row + 1], result[row]
        # Four entries a pass, because the rows of `dense` are short.
        while entry + 4 <= end:
            a, b, c, d = values[entry], values[entry + 1], values[entry + 2], values[entry + 3]
            p, q, r, s = columns[entry], columns[entry + 1], columns[entry + 2], columns[entry + 3]
            for j in range(dense.shape[1]):
                total[j] += a * dense[p, j] + b * dense[q, j] + c * dense[r, j] + d * dense[s, j]
            entry += 4
        for rest in range(entry, end):
            value, column = values[rest], columns[rest]
            for j in range(dense.shape[1]):
                total[j] += value * dense[column, j]
