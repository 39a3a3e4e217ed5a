"""Where on the mesh a sensor may sit."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import evaluate_profile
from spod_fenicsx.case.text import brief, suggest
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.estimation.sensors import entries_at, for_each_sensor
from spod_fenicsx.fem.equations.boundary import group_dofs
from spod_fenicsx.fem.mesh.data import place
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.points import ON_THE_WALL, state_weights

_MOST_CANDIDATES = 3000


def sensor_candidates(full: FullModel) -> Array:
    """Entries of the state: those at `sensors.points`, or those that `sensors.where` and `sensors.wall` allow.

    A prescribed value tells nothing. On a wall that has one, the nodes beside it stand in: they read its shear.
    A field without a time derivative is not read: in a mixed form it is a curvature or the like, which no probe gives.
    """
    settings, full = full.case.sensors, full.whole
    for name in settings.read_outputs:
        if name not in full.output_names:
            cure = suggest(name, full.output_names) if full.output_names else "Add an [[output]] of that name."
            key = "among" if name in settings.among else "outputs"
            raise InputError(f"sensors.{key}: there is no output {brief(name)}. {cure}")
    if not settings.to_place:
        _check_points(full)
    entries = (
        _allowed(full) if settings.to_place and not settings.among else entries_at(full.coordinates, settings.points)
    )
    entries = entries[~full.algebraic[entries]]
    for key in ("deviation", "bias", "drift") if settings.exist else ():
        for_each_sensor(getattr(settings, key), (settings.to_place or len(entries)) + len(settings.outputs), key)
    return entries


def _allowed(full: FullModel) -> Array:
    settings = full.case.sensors
    allowed = ~full.algebraic
    allowed[full.boundary.dofs[full.boundary.dofs < full.dofs]] = False
    if settings.wall:
        wall = np.zeros(full.dofs, dtype=bool)
        wall[group_dofs(full.assembler, settings.wall)] = True
        allowed &= wall | (abs(full.mass) @ (wall & ~allowed) > 0)
    if settings.where is not None:
        allowed &= evaluate_profile([settings.where], full.coordinates)[:, 0] != 0
    entries = np.flatnonzero(allowed)
    if len(entries) < (settings.count or 1):
        raise InputError(
            f"Only {len(entries)} values of the state are free and allowed by sensors.where and sensors.wall. "
            "Lower sensors.count, or allow more."
        )
    most = max(_MOST_CANDIDATES, 2 * (settings.count or 0))
    return entries if len(entries) <= most else np.sort(np.random.default_rng(0).choice(entries, most, replace=False))


def _check_points(full: FullModel) -> None:
    """Each of sensors.points must lie in the mesh and have a node of its own, or the rig would read something else."""
    problems: list[str] = []
    readers: dict[int, list[float]] = {}
    for point in map(list, full.case.sensors.points):
        node = int(np.linalg.norm(full.coordinates - point, axis=1).argmin())
        if state_weights(full.layout, np.array([point]), np.zeros(1, int))[1][0] > ON_THE_WALL:
            problems.append(f"{point} lies outside the mesh. Move it inside, or onto a wall.")
        elif readers.get(node) == point:
            problems.append(f"{point} is listed twice. List it once.")
        elif node in readers:
            problems.append(
                f"{readers[node]} and {point} would both read the node at {place(full.coordinates[[node]])}. "
                "Remove one, or refine the mesh there."
            )
        else:
            readers[node] = point
    if problems:
        raise InputError("\n  ".join(["sensors.points cannot be used:", *dict.fromkeys(problems)]))
