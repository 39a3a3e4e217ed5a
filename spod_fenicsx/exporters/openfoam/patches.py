"""A rig's inputs as velocities on the faces of OpenFOAM's patches."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.errors import InputError
from spod_fenicsx.exporters.openfoam.names import in_space, patch_name
from spod_fenicsx.exporters.wiring import Entry


def actuated_groups(wiring: Entry) -> list[str]:
    """The boundary groups that the inputs act on."""
    for number, entry in enumerate(wiring["inputs"], 1):
        kind = entry.get("kind", "of unknown kind")
        if kind not in ("jets", "rotation", "velocity") or (kind == "jets" and wiring["dimension"] == 3):
            raise InputError(
                f"The OpenFOAM coupling cannot apply input {number} ({kind}). It sets velocities on patches: "
                "control_modes, a rotation, or jets in 2D. Export the format c, and apply the input in your solver."
            )
    return list(dict.fromkeys(group for entry in wiring["inputs"] for group in entry["groups"]))


@dataclass(frozen=True)
class Faces:
    """For each face its `patch`, its centre and its outward area vector (faces, 3); and all corners (points, 3)."""

    patch: Array
    centres: Array
    areas: Array
    corners: Array

    @classmethod
    def joined(cls, parts: Sequence["Faces"]) -> "Faces":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def read_faces(folder: Path) -> Faces:
    """From the files patchPoints and patchFaces of the function object externalCoupled."""

    def lists(name: str) -> Iterator[tuple[str, list[list[str]]]]:
        for section in re.split(r"^// Patch:", (folder / name).read_text(), flags=re.MULTILINE)[1:]:
            title, _, body = section.partition("\n")
            yield title.split()[-1], [row.split() for row in re.findall(r"\(([^()]+)\)", body)]

    parts = []
    for (patch, rows), (_, faces) in zip(lists("patchPoints"), lists("patchFaces"), strict=True):
        points = np.array(rows, dtype=float)
        shapes = [_centre_and_area(points[np.array(face, dtype=int)]) for face in faces]
        if shapes:
            centres, areas = map(np.array, zip(*shapes, strict=True))
            parts.append(Faces(np.full(len(faces), patch), centres, areas, points))
    if not parts:
        raise InputError(f"OpenFOAM's mesh has no patch or group of patches {folder.name}. Give one that name.")
    return Faces.joined(parts)


def _centre_and_area(corners: Array) -> tuple[Array, Array]:
    """Of a polygon, from the triangles between its edges and the mean of its corners."""
    middle, following = corners.mean(axis=0), np.roll(corners, -1, axis=0)
    triangles = np.cross(corners - middle, following - middle) / 2
    centre = np.average((middle + corners + following) / 3, axis=0, weights=np.linalg.norm(triangles, axis=1))
    return centre, triangles.sum(axis=0)


class Velocities:
    """The velocity of each actuated face, which is affine in the control. `depth` is the thickness of a 2D mesh."""

    def __init__(self, wiring: Entry, exchange: Path) -> None:
        self._dimension, inputs = wiring["dimension"], wiring["inputs"]
        self._groups = {group: read_faces(exchange / patch_name(group)) for group in actuated_groups(wiring)}
        corners = Faces.joined(list(self._groups.values())).corners
        self.depth = float(np.ptp(corners[:, 2])) if self._dimension == 2 else 1.0
        # By patch, since groups may share one: (faces, 3, 1 + inputs), to be contracted with [1, u].
        self._shapes = {
            patch: np.zeros((np.count_nonzero(faces.patch == patch), 3, 1 + len(inputs)))
            for faces in self._groups.values()
            for patch in set(faces.patch)
        }
        for column, entry in enumerate(inputs, 1):
            for place, group in enumerate(entry["groups"]):
                faces = self._groups[group]
                self._store(faces, column, self._shape(entry, place, faces))
                if "added_to" in entry:
                    self._store(faces, 0, self._profile(entry["added_to"], faces))

    def at(self, u: Array) -> dict[str, Array]:
        """The velocities (faces, 3) of each group, by its name in OpenFOAM."""
        weights = np.append(1.0, u)
        return {
            patch_name(group): np.concatenate([self._shapes[patch] @ weights for patch in dict.fromkeys(faces.patch)])
            for group, faces in self._groups.items()
        }

    def _store(self, faces: Faces, column: int, values: Array) -> None:
        for patch in set(faces.patch):
            self._shapes[patch][:, :, column] = values[faces.patch == patch]

    def _shape(self, entry: Entry, place: int, faces: Faces) -> Array:
        """(faces, 3) at u = 1, on the input's group number `place`."""
        if entry["kind"] == "jets":
            return (-1) ** place * self.depth * _unit_jet(faces, entry.get("centre"))
        if entry["kind"] == "velocity":
            return self._profile(entry["profile"], faces)
        wall = Faces.joined([self._groups[group] for group in entry["groups"]])
        centroid = np.average(wall.centres, axis=0, weights=np.linalg.norm(wall.areas, axis=1))
        return np.cross([0, 0, 1], faces.centres - in_space(entry.get("centre", centroid)))

    def _profile(self, formulas: Sequence[str], faces: Faces) -> Array:
        values = evaluate_profile(formulas, faces.centres[:, : self._dimension])
        return np.pad(values, ((0, 0), (0, 3 - self._dimension)))


def _unit_jet(slot: Faces, centre: Sequence[float] | None) -> Array:
    """Half a sine wave across the slot, whose flux into the domain through these very faces is one."""
    corners, centres = slot.corners[:, :2], slot.centres[:, :2]
    across = np.linalg.svd(corners - corners.mean(axis=0), full_matrices=False)[2][0]
    profile = np.sin(np.pi * (centres @ across - (corners @ across).min()) / np.ptp(corners @ across))
    ways = np.broadcast_to(slot.areas.sum(axis=0)[:2], centres.shape) if centre is None else centres - centre
    velocity = np.pad(profile[:, None] * ways / np.linalg.norm(ways, axis=1, keepdims=True), ((0, 0), (0, 1)))
    return velocity / -float(np.sum(velocity * slot.areas))
