"""How large the fields of a case are, judged from its data before anything is solved."""

from contextlib import suppress
from typing import Protocol

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.schema import Case
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.boundary import BoundaryData
from spod_fenicsx.fem.equations.interface import Equation
from spod_fenicsx.fem.layout import Layout
from spod_fenicsx.fem.scales import Scales
from spod_fenicsx.optimal import Bounds

# The mass of a user's equation is the user's own norm. It is kept unless it makes one field this much larger.
_TOLERATED = 10
# Values lie around a level once they are this many times their range away from zero.
_OFFSET = 2
# The gain around a loop of two fields below which their coupling may be rounding.
_MUTUAL = 1e-10


class Unscaled(Protocol):
    """What a `Discretisation` has before it has its scales."""

    case: Case
    equation: Equation
    assembler: Assembler
    layout: Layout
    boundary: BoundaryData
    bounds: Bounds
    dofs: int
    parameters: int
    held: Array

    @property
    def coordinates(self) -> Array: ...

    @property
    def given_target(self) -> Array: ...

    @property
    def state_cost(self) -> sparse.csr_array: ...

    def initial_fields(self, mu: Array) -> Array: ...


def find_scales(model: Unscaled) -> Scales:
    """Of a model with whole states, whose equation has no weights yet. Collective."""
    width = model.layout.width
    if model.case.equation == "navier-stokes":
        return Scales.plain(width)
    parameters = model.case.parameters
    initial: Array = np.zeros(model.dofs)
    with suppress(InputError):  # whatever needs the initial state refuses it
        initial = model.initial_fields(np.full(parameters.count, parameters.scale / np.sqrt(parameters.count or 1)))
    initial = initial.reshape(-1, width).T
    walls = [_wall_values(model, component) for component in range(width)]
    if model.case.equation == "boussinesq":
        return _boussinesq_scales(model, walls, initial)
    levels, ranges = _levels_and_ranges(model, walls, initial)
    if width > 1:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # a bad mass is refused later
            return _balanced_scales(model, levels, ranges, initial)
    return Scales(levels, np.ones(width), np.ones(width))


def _wall_values(model: Unscaled, component: int) -> Array:
    """(nodes, 1 + parameters + inputs): the boundary data of one component."""
    dofs = model.boundary.dofs
    return model.boundary.values[(dofs < model.dofs) & (dofs % model.layout.width == component)]


def _rounded(values: Array) -> Array:
    """The last digits of a mesh's nodes must not tell two runs of one case apart."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.round(9), exponents)


def _boussinesq_scales(model: Unscaled, walls: list[Array], initial: Array) -> Scales:
    """The temperature's size is its range T. The velocity's is that of its data, or of a fall through half the height.

    The second is sqrt(b T H / 2), for the buoyancy b and the height H.
    """
    points, inputs = model.coordinates, slice(1 + model.parameters, None)
    given = walls[-1][:, 0] if len(walls[-1]) else initial[-1]
    level = (given.min() + given.max()) / 2
    reach = np.nan_to_num(np.maximum(-model.bounds.lower, model.bounds.upper), posinf=0.0)
    ranges = np.ptp(given), np.ptp(initial[-1]), np.abs(walls[-1][:, inputs] * reach).max(initial=0.0)
    heat = next((found for found in ranges if found > 1e-9 * abs(level)), 0.0)
    fall = np.ptp(points @ np.array(model.case.buoyancy)) / 2
    driven = [np.abs(values).max(initial=0.0) for values in (*(wall[:, 0] for wall in walls[:-1]), initial[:-1])]
    speed = max(np.sqrt(fall * heat), *driven) or np.ptp(points, axis=0).min() / model.case.time.end
    heat = heat or (speed**2 / fall if fall else 1.0)
    is_heat = np.arange(len(walls)) == len(walls) - 1
    sizes = _rounded(np.where(is_heat, heat / speed, 1.0))
    return Scales(is_heat * _rounded(level * (abs(level) > 1e-9 * heat)), sizes, sizes**-2)


def _levels_and_ranges(model: Unscaled, walls: list[Array], initial: Array) -> tuple[Array, Array]:
    """Each (width,), of the values that the boundary, the initial state and the cost's target give a component."""
    case, width = model.case, model.layout.width
    ends = np.column_stack([initial.min(axis=1), initial.max(axis=1)])
    for component, wall in enumerate(walls):
        if len(wall):  # the initial fields are added to an extension of these
            ends[component] += wall[:, 0].min(), wall[:, 0].max()
    if case.cost.state not in ("none", "steady-distance") and ends.any():
        target = model.given_target.reshape(-1, width)
        weighed = model.state_cost.diagonal().reshape(-1, width).any(axis=0)
        widened = np.minimum(ends[:, 0], target.min(axis=0)), np.maximum(ends[:, 1], target.max(axis=0))
        ends[weighed] = np.column_stack(widened)[weighed]
    middles, ranges = ends.mean(axis=1), np.ptp(ends, axis=1)
    levels = _rounded(middles) * (np.abs(middles) > _OFFSET * ranges) * ~_constrained(model)
    return levels, np.abs(ends - levels[:, None]).max(axis=1)


def _constrained(model: Unscaled) -> Array:
    """(width,): the components that the constraint acts on."""
    assembler, width = model.assembler, model.layout.width
    if model.equation.constraint is None:
        return np.zeros(width, dtype=bool)
    multiplier = ufl.split(assembler.point)[1]
    assembler.place(np.cos(np.arange(model.layout.size)))
    load = assembler.vector(assembler.compile(model.equation.constraint.form(assembler.test, multiplier)))
    return load[: model.dofs].reshape(-1, width).any(axis=0)


def _balanced_scales(model: Unscaled, levels: Array, ranges: Array, initial: Array) -> Scales:
    """From the equation, linearised at the initial state and projected onto functions that are linear in space."""
    assembler, width, points = model.assembler, model.layout.width, model.coordinates[:: model.layout.width]
    shapes = np.column_stack([np.ones(len(points)), (points - points.mean(axis=0)) / np.ptp(points, axis=0)])
    smooth, components = np.kron(shapes, np.eye(width)), np.tile(np.arange(width), shapes.shape[1])
    x = model.layout.padded(initial.T.ravel())
    x[: model.dofs] += (levels * model.held)[model.layout.components]
    x[model.boundary.dofs] = model.boundary.values[:, 0]
    mass_form = assembler.compile(assembler.equation.mass(assembler.trial, assembler.test))
    mass, slopes = (assembler.galerkin(form, smooth, smooth, [x])[0] for form in (mass_form, assembler.jacobian_form))

    constrained = _constrained(model)
    coupled = np.abs(mass).reshape(-1, width, shapes.shape[1], width).any(axis=(0, 2))
    count, labels = connected_components(coupled | np.outer(constrained, constrained), directed=False)
    whitening = np.linalg.inv(np.linalg.cholesky(mass))
    slopes = np.nan_to_num(whitening @ slopes @ whitening.T, posinf=0.0, neginf=0.0)
    members = labels[components] == np.arange(count)[:, None]
    rates = np.array([[np.linalg.norm(slopes[np.ix_(rows, columns)], 2) for columns in members] for rows in members])
    # The mass norm of a one in each component.
    units = np.sqrt(mass.diagonal()[:width])
    given = np.array([(ranges * units)[labels == field].max() for field in range(count)])
    norms = _balanced_sizes(rates, given, 1 / model.case.time.end)[labels]
    sizes = norms / np.array([units[labels == field].max() for field in labels])
    first = int(constrained.argmax())
    return Scales(levels, _relative(sizes, first), _relative(norms, first) ** -2)


def _balanced_sizes(rates: Array, given: Array, slowest: float) -> Array:
    """(fields,): how large each field gets. rates[i, j] is the rate at which field j changes field i.

    A field is as large as its `given` values, or as another field drives it in the time that it takes to respond.
    One that nothing drives counts at the size at which it would change another.
    """
    # Two fields that drive each other respond together, however little each is damped.
    response = np.maximum(np.sqrt(rates * rates.T).max(axis=1), slowest)
    gains = (1 - np.eye(len(given))) * rates / response[:, None]
    sizes = given
    if not given.any():
        # Without data no field leads, so two that drive each other are sized to do so equally.
        sizes, mutual = np.eye(len(given))[0], gains * gains.T > _MUTUAL
        gains[mutual] = np.sqrt(rates[mutual] / rates.T[mutual])
    for _ in given:
        sizes = np.maximum(sizes, (gains * sizes).max(axis=1))
    for _ in given:
        effect = (gains / np.where(sizes > 0, sizes, np.inf)[:, None]).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1 / np.where(effect > 0, effect, np.inf))
    return np.where(sizes > 0, sizes, sizes.max())


def _relative(sizes: Array, first: int) -> Array:
    """To the entry `first`; or ones, if they are alike."""
    return _rounded(sizes / sizes[first]) if sizes.max() > _TOLERATED * sizes.min() else np.ones(len(sizes))
