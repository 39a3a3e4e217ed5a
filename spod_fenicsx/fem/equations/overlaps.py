"""Boundary entries that share facets. One that lies within another takes its facets from it; the rest is refused."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations

from spod_fenicsx.case.fields import Group
from spod_fenicsx.case.physics import Boundary
from spod_fenicsx.case.schema import Case
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.data import MeshData, Remainder, place

_UNHEATED = {"temperature": None, "heaters": ()}


@dataclass(frozen=True)
class _Claim:
    """What an entry sets on its groups. Entries of the same `kind` and `values` agree, so they may overlap."""

    key: str
    groups: tuple[Group, ...]
    kind: str
    values: tuple[object, ...] = ()
    is_divisible: bool = True

    def __str__(self) -> str:
        return f"{self.key} (on {', '.join(map(repr, self.groups))})"


def without_overlaps(case: Case, mesh: MeshData) -> Case:
    """The case with each boundary entry on the facets that are left to it, for the velocity and for the temperature."""
    if case.equation == "burgers":  # fluxes add up
        return case
    moving, heated = _remainders(list(_motions(case)), mesh), _remainders(list(_temperatures(case)), mesh)
    entries = []
    for index, entry in enumerate(case.boundary):
        key = f"boundary.{index}"
        if key not in moving | heated:
            entries.append(entry)
            continue
        thermal = Boundary(temperature=entry.temperature, heaters=entry.heaters)
        entries += [
            entry.model_copy(update={"where": None, "group": moving.get(key, entry.groups)} | _UNHEATED),
            thermal.model_copy(update={"group": heated.get(key, entry.groups)}),
        ]
    return case.model_copy(update={"boundary": tuple(entries)})


def _motions(case: Case) -> Iterator[_Claim]:
    for index, entry in enumerate(case.boundary):
        key = f"boundary.{index}"
        if entry.periodic is not None:
            yield _Claim(key, (*entry.groups, entry.periodic), "periodic", is_divisible=False)
        elif entry.conditions:
            yield _Claim(key, entry.groups, entry.conditions[0], (_numbers(entry.velocity or ()), entry.parameter_mode))
    for index, actuator in enumerate(case.actuator):
        if actuator.groups:  # the inputs of walls add up, so all of them agree
            kind = "jets" if actuator.jets else "rotation"
            yield _Claim(f"actuator.{index}.{kind}", actuator.groups, "control_modes", ((), None), is_divisible=False)


def _temperatures(case: Case) -> Iterator[_Claim]:
    for index, entry in enumerate(case.boundary):
        if entry.temperature is not None or entry.heaters:
            values = _numbers([entry.temperature or "0"]), bool(entry.heaters)
            yield _Claim(f"boundary.{index}", entry.groups, "temperature", values)


def _numbers(profile: Sequence[str]) -> tuple[object, ...]:
    with suppress(ValueError):
        return tuple(map(float, profile))
    return tuple(profile)


def _remainders(claims: list[_Claim], mesh: MeshData) -> dict[str, tuple[Remainder]]:
    """The groups of each entry that gives up facets, by its key."""
    facets = {claim: mesh.select(claim.groups) for claim in claims}
    given_up: dict[_Claim, list[_Claim]] = {}
    for outer, inner in permutations(claims, 2):
        shared = facets[outer] & facets[inner]
        if not shared.any() or (outer.kind, outer.values) == (inner.kind, inner.values):
            continue
        inner_is_inside, outer_is_inside = (shared.sum() == facets[claim].sum() for claim in (inner, outer))
        if outer_is_inside and not inner_is_inside:
            continue  # the pair comes again, the other way round
        # A given velocity holds on a periodic or rotating wall as it is. In a slot it would change the jet's flux.
        overrules = inner.kind == "velocity" and not outer.key.endswith("jets")
        if outer_is_inside or not inner_is_inside or not (outer.is_divisible or overrules):
            raise InputError(
                f"{outer} and {inner} set different conditions on the same {shared.sum()} {mesh.facet_name}, such as "
                f"the one at {place(mesh.points[mesh.boundary[shared][0]])}. Narrow one of them. An entry may lie "
                "wholly within a larger wall, inlet or outlet, and then takes its place there."
            )
        if outer.is_divisible:
            given_up.setdefault(outer, []).append(inner)
    remainders = {}
    for outer, inners in given_up.items():
        rest = Remainder(outer.groups, tuple(group for inner in inners for group in inner.groups))
        if not mesh.select([rest]).any():
            raise InputError(f"Nothing is left of {outer} beside {' and '.join(map(str, inners))}. Remove it.")
        remainders[outer.key] = (rest,)
    return remainders
