"""Fields and numbers that follow from the shape of a domain. Functions that integrate are collective."""

from collections.abc import Sequence

import numpy as np
import scipy
import ufl
from dolfinx import fem

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.compiler import compile_form
from spod_fenicsx.fem.equations.interface import Field, Form
from spod_fenicsx.fem.mesh import Domain


def vector_of(domain: Domain, values: Sequence[float], what: str) -> Array:
    if len(values) != domain.dimension:
        raise InputError(f"{what} has {len(values)} number(s). Give {domain.dimension}, as the mesh has dimensions.")
    return np.array(values, dtype=float)


def integral(domain: Domain, form: Form) -> float:
    return float(domain.comm.allreduce(fem.assemble_scalar(compile_form(form, domain.comm))))


def function_of(domain: Domain, field: Field, shape: tuple[int, ...], degree: int = 2) -> fem.Function:
    """The field's interpolant: continuous, or for degree 0 the values at the cells' midpoints."""
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange" if degree else "DG", degree, shape)))
    space = function.function_space
    # Every rank evaluates all points, so that an error in the field is raised on all of them.
    parts = domain.comm.allgather(space.tabulate_dof_coordinates()[:, : domain.dimension])
    values = np.atleast_2d(field(np.concatenate(parts).T)).T
    start = sum(map(len, parts[: domain.comm.rank]))
    function.x.array[:] = values[start : start + len(parts[domain.comm.rank])].ravel()
    return function


def rigid_rotation(domain: Domain, groups: Sequence[str | int], centre: Sequence[float] | None) -> Field:
    """Unit angular velocity about the z direction, through `centre` or else the centroid of the groups' facets."""
    if centre is None:
        facets = domain.data.facet_points(groups)
        sides = facets[:, 1 : domain.dimension] - facets[:, :1]
        areas = np.sqrt(np.linalg.det(sides @ sides.mT))
        origin = np.average(facets.mean(axis=1), axis=0, weights=areas)
    else:
        origin = vector_of(domain, centre, "centre")
    turn = np.zeros((domain.dimension,) * 2)
    turn[1, 0], turn[0, 1] = 1, -1
    return lambda x: turn @ (x - origin[:, None])


def jets(domain: Domain, slots: Sequence[str | int], centre: Sequence[float] | None) -> Field:
    """The velocity of a unit flux into the domain through the first slot, and out through a second one."""
    if len(slots) == 1:
        return _jet(domain, slots[0], centre)
    if (domain.data.select(slots[:1]) & domain.data.select(slots[1:])).any():
        raise InputError(f"The slots {slots[0]!r} and {slots[1]!r} of a pair of jets overlap. Give two separate ones.")
    blowing, sucking = (_jet(domain, slot, centre) for slot in slots)
    facets = [domain.data.facet_points([slot]) for slot in slots]
    first, second = (scipy.spatial.KDTree(np.vstack([*points, points.mean(axis=1)])) for points in facets)
    return lambda x: np.where(first.query(x.T)[0] <= second.query(x.T)[0], blowing(x), np.negative(sucking(x)))


def _across(facets: Array) -> Array:
    """The unit vector across a slot: along it in the plane, and in space the way in which it is narrowest."""
    points = facets.reshape(-1, facets.shape[2])
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2]
    if len(axes) == 2:
        return axes[0]
    # The narrowest way is at right angles to an edge of the rim.
    corners = facets[:, : 4 if facets.shape[1] in (4, 9) else 3]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normal = np.sign(normals @ axes[2]) @ normals
    ways = np.cross(normal, (corners - np.roll(corners, 1, axis=1)).reshape(-1, 3))
    ways = ways[ways.any(axis=1)]
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    return min(ways, key=lambda way: np.ptp(points @ way))


def _jet(domain: Domain, slot: str | int, centre: Sequence[float] | None) -> Field:
    """A cosine across the slot. The flux is that of the interpolant, so the two jets balance on any mesh."""
    points = domain.data.facet_points([slot]).reshape(-1, domain.dimension)
    across = _across(domain.data.facet_points([slot]))
    low, high = (points @ across).min(), (points @ across).max()
    inwards, ds = -ufl.FacetNormal(domain.mesh), domain.ds(slot)(degree=5)

    def flux(field: Field) -> float:
        return integral(domain, ufl.dot(function_of(domain, field, (domain.dimension,)), inwards) * ds)

    normal = np.array([flux(lambda x, axis=axis: np.outer(axis, np.ones(x.shape[1]))) for axis in np.eye(len(across))])  # type: ignore[misc]
    if np.linalg.norm(normal) < 1e-6 * (high - low) ** (domain.dimension - 1):
        raise InputError(f"The slot {slot!r} of a jet faces no one way. Give a single arc of the boundary.")
    origin = None if centre is None else vector_of(domain, centre, "jets.centre")

    def shape(x: Array) -> Array:
        direction = normal[:, None] if origin is None else x - origin[:, None]
        if origin is not None:
            direction[2:] = 0
        profile = np.sin(np.pi * np.clip((across @ x - low) / (high - low), 0, 1))
        return profile * direction / np.maximum(np.linalg.norm(direction, axis=0), 1e-300)

    if abs(total := flux(shape)) < 1e-3 * np.linalg.norm(normal):
        raise InputError(f"A jet from jets.centre runs along the slot {slot!r}. Move the centre, or leave it out.")
    return lambda x: shape(x) / total
