"""Outputs of the full model: forces, fluxes, pressures, point values and users' functionals.

A reaction g . r on fixed dofs, plus a value c . p of the multiplier, is the residual r = E dy/dt - f(y) - B' p tested
with any t that equals g on the fixed dofs and has B t = c; then no multiplier is left. If t is also mass-orthogonal
to all admissible changes of the state, dy/dt enters only through the control's lifting.
Source for forces as tested residuals: John, Int. J. Numer. Meth. Fluids 44 (2004).
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.rules import FLOWS
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.discretisation import Discretisation
from spod_fenicsx.fem.equations.boundary import group_dofs, nodal_values, node_points
from spod_fenicsx.fem.equations.geometry import integral, vector_of
from spod_fenicsx.fem.equations.interface import Output, listed
from spod_fenicsx.fem.integrand import form_degree
from spod_fenicsx.fem.points import interpolation_at

# Steps of a millionth of dt are all but projections, and this many corrections remove the rest.
_INSTANT, _CORRECTIONS = 1e6, 3


class FullOutputs:
    """Output i is constant[i] + (linear[i] + viscosity shear[i]) @ y + y' quadratic[i] y + a tested residual."""

    def __init__(self, model: Discretisation) -> None:
        self.model, self._whole, layout, outputs = model, model.whole, model.layout, model.equation.outputs
        self.names = tuple(output.name for output in outputs)
        self.constant, self.linear = np.zeros(len(outputs)), np.zeros((len(outputs), model.dofs))
        self.shear, self.viscosity = np.zeros_like(self.linear), np.array(model.case.viscosity_terms())
        self.quadratic: dict[int, sparse.csr_array] = {}
        cost = model.case.cost
        self.weights = np.array([cost.outputs.get(name, 0.0) for name in self.names])
        self.squares = np.array([cost.squares.get(name, 0.0) for name in self.names])
        self.are_weighed = bool(self.weights.any() or self.squares.any())
        # g in the rows of the state, and c in those of the multiplier. These and the points are whole vectors.
        self._reactions, points = np.zeros((layout.of.size, len(outputs))), np.zeros((0, self._whole.dofs))
        for index, output in enumerate(outputs):
            if output.functional is not None:
                self._add_functional(index, output)
            elif output.value is not None:
                points = np.vstack([points, self._point_value(output, *output.value)[: self._whole.dofs]])
                self.linear[index] = layout.share(points[-1])
            elif output.multiplier is not None:
                self._reactions[:, index] = self._point_value(output, output.multiplier, None)
            else:
                self._reactions[:, index] = self._reaction(output)
                if model.case.equation in FLOWS:
                    self.shear[index] = layout.share(self._transposed_stress(output, self._reactions[:, index]))
        self.definition = self._reactions.copy(), points
        # The residual is that of the weighted equation.
        self._reactions[: self._whole.dofs] /= model.scales.weights[layout.of.components, None]
        self.has_reactions = bool(self._reactions.any())
        if self.has_reactions:
            self._require_quadratic_dynamics()
            self._level_multiplier()
        self._tests = self._test_functions(_INSTANT / model.grid.dt, mass_alone=True)
        self._sources = layout.sum(self._tests.T @ model.sources[: model.dofs])
        by_control = model.stokes[: model.dofs, 1 + model.parameters :]
        self.feedthrough = layout.sum((model.mass @ self._tests).T @ by_control) / model.grid.dt

    def held(self, y: Array, u: Array, mu: Array, residual: Callable[[Array], Array]) -> Array:
        """(count,): the outputs while the control stays as it is. `residual(y)` is the steady one at this mu."""
        model, values = self.model, self.linear @ y + self._viscosity_at(mu) * (self.shear @ y)
        for index, matrix in self.quadratic.items():
            values[index] += y @ (matrix @ y)
        if self.has_reactions:
            values += residual(y) @ self._tests
        return model.layout.sum(values) + self.constant - self._sources @ np.concatenate([model.augmented(mu), u])

    def of_load(self, load: Array) -> Array:
        """(count,): what a further load (dofs,) on the fluid adds to the reactions and pressures."""
        return -self.model.layout.sum(load @ self._tests)

    def gradient(self, y: Array, mu: Array, weights: Array) -> tuple[Array, Array]:
        """The derivatives of weights . held by y and by u."""
        model, by_state = self.model, weights @ self.linear + self._viscosity_at(mu) * (weights @ self.shear)
        for index, matrix in self.quadratic.items():
            by_state += 2 * weights[index] * (matrix @ y)
        if self.has_reactions:
            model.set_parameters(mu)
            x, test = model.layout.padded(y), model.layout.padded(self._tests @ weights)
            by_state += model.residual.transposed_action(x, 0.0, test)[: model.dofs]
        return by_state, -weights @ self._sources[:, 1 + model.parameters :]

    def _viscosity_at(self, mu: Array) -> float:
        return float(self.viscosity @ self.model.augmented(mu)[: len(self.viscosity)])

    @cached_property
    def smooth_tests(self) -> Array:
        """(dofs, count): adjoint Stokes solutions. They hardly see the small scales that a basis leaves out."""
        return self._test_functions(1 / self.model.case.time.end, mass_alone=False)

    def _test_functions(self, rate: float, *, mass_alone: bool) -> Array:
        model, dofs = self.model, self.model.dofs
        if not self.has_reactions:
            return np.zeros((dofs, len(self.names)))
        rest = np.zeros(model.layout.size)
        model.set_parameters(None)
        model.assembler.place(rest, rate)
        matrix = model.assembler.matrix(model.assembler.jacobian_form).T.tocsr()
        if mass_alone:
            blocks = [[rate * model.mass, matrix[:dofs, dofs:]], [matrix[dofs:, :dofs], None]]
            matrix = sparse.block_array(blocks, format="csr")
        inverse = model.newton.inverse(rest, rate, transposed=True)
        tests, right = model.layout.part(self._reactions).copy(), -model.layout.share(self._reactions)
        tests[dofs:], right[:dofs] = 0, 0
        for index in np.flatnonzero(self._reactions.any(axis=0)):
            for _ in range(_CORRECTIONS):
                tests[:, index] += inverse(right[:, index] - matrix @ tests[:, index])
        return tests[:dofs]

    def _add_functional(self, index: int, output: Output) -> None:
        assembler, dofs = self.model.assembler, self.model.dofs
        form = output.functional(assembler.state)  # type: ignore[misc]
        if (degree := form_degree(form, assembler.point)) not in (1, 2):
            raise InputError(
                f"The output {output.name!r} must be linear or quadratic in the state, so that a reduced model holds "
                "it exactly. Rewrite it; cost.squares can square an output."
            )
        assembler.place(np.zeros(assembler.layout.size))
        slope = ufl.derivative(form, assembler.point)
        self.constant[index] = output.scale * integral(assembler.domain, form)
        self.linear[index] = output.scale * assembler.vector(assembler.compile(slope))[:dofs]
        if degree == 2:
            hessian = assembler.state_matrix(assembler.compile(ufl.derivative(slope, assembler.point)))
            self.quadratic[index] = output.scale / 2 * hessian

    def _reaction(self, output: Output) -> Array:
        model, (groups, field) = self._whole, output.reaction  # type: ignore[misc]
        dofs, weights = group_dofs(model.assembler, groups), np.zeros(model.layout.size)
        weights[dofs] = nodal_values(model.layout.width, field(node_points(model.layout, dofs)), len(dofs))
        nodes = dofs.reshape(-1, model.layout.width)
        fixed, measured = np.isin(nodes, model.boundary.dofs), weights[nodes].any(axis=0)
        if not (fixed & measured).any(axis=1).all():
            raise InputError(
                f"The output {output.name!r} is taken on {groups!r}, where no boundary value holds the components "
                "that it measures. Take it on a wall where they are given."
            )
        weights[nodes[~fixed]] = 0
        return output.scale * weights

    def _transposed_stress(self, output: Output, reaction: Array) -> Array:
        """(dofs,): the traction of grad(y)', which the flows' weak form leaves out and a rotating wall feels.

        Less div(y) n, it holds only derivatives along the wall, so the boundary values give it exactly.
        """
        assembler, domain = self._whole.assembler, self.model.domain
        v, g = (
            ufl.as_vector([field[i] for i in range(domain.dimension)]) for field in (assembler.test, assembler.state)
        )
        normal, ds = ufl.FacetNormal(domain.mesh), domain.ds(*listed(output.reaction[0]))  # type: ignore[index]
        assembler.place(reaction)
        traction = ufl.grad(v).T * normal - ufl.div(v) * normal
        return assembler.vector(assembler.compile(ufl.dot(traction, g) * ds(degree=5)))[: self._whole.dofs]

    def _point_value(self, output: Output, point: Sequence[float], component: int | None) -> Array:
        """(size,): the weights of the dofs in a component of the state or, for None, in the multiplier."""
        layout, what = self._whole.layout, f"The point of the output {output.name!r}"
        space, index = layout.state_space, layout.state_index
        if component is None:
            if layout.size == layout.state_size:
                raise InputError(f"The output {output.name!r} is a pressure, and the equation has no constraint.")
            space, in_space = layout.space.sub(1).collapse()
            index = layout.index[np.ravel(in_space)]
        elif component not in range(layout.width):
            raise InputError(f"The output {output.name!r} needs a component from 0 to {layout.width - 1}.")
        dofs = index.reshape(-1, space.dofmap.index_map_bs)[:, component or 0]
        if (found := interpolation_at(space, vector_of(self.model.domain, point, what), dofs)) is None:
            raise InputError(f"{what}, {list(point)}, lies outside the mesh. Move it inside, or onto a wall.")
        weights = np.zeros(layout.size)
        weights[found[0]] = output.scale * found[1]
        return weights

    def _level_multiplier(self) -> None:
        """An enclosed flow fixes its pressure only up to a constant. Outputs take the one of zero mean."""
        model, assembler, dofs = self._whole, self._whole.assembler, self._whole.dofs
        if not (model.boundary.dofs >= dofs).any():
            return
        unit = np.zeros(model.layout.size)
        unit[dofs:] = 1
        response = assembler.residual(unit, 0.0) - assembler.residual(0 * unit, 0.0)
        response[dofs:] = 1
        volumes = assembler.vector(assembler.compile(ufl.TestFunctions(assembler.space)[1] * model.domain.dx))
        self._reactions -= np.outer(volumes / volumes.sum(), response @ self._reactions)

    def _require_quadratic_dynamics(self) -> None:
        if not self.model.assembler.is_quadratic or self.model.algebraic.any():
            name = self.names[np.flatnonzero(self._reactions.any(axis=0))[0]]
            raise InputError(
                f"The output {name!r} is a reaction or a pressure, which needs `dynamics` that are at most quadratic, "
                "and a time derivative of every field. Write it as a functional, such as the integral of the normal "
                "derivative."
            )
