"""The names and the notation that the exported dictionary and the running coupling share."""

import re
from collections.abc import Iterable, Sequence

FUNCTIONS = "rigFunctions"
EXCHANGE = "rigExchange"


def patch_name(group: str) -> str:
    """The group's own name if OpenFOAM can read it as one word. Different names stay different."""
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", group):
        return group
    return "_" + re.sub(r"[^A-Za-z0-9]", lambda found: f"_{ord(found[0]):x}_", group)


def patch_list(groups: Iterable[str]) -> str:
    return f"({' '.join(map(patch_name, groups))})"


def in_space(values: Sequence[float]) -> list[float]:
    """OpenFOAM has three coordinates in 2D too."""
    return [*map(float, values), 0.0][:3]


def vector(values: Sequence[float]) -> str:
    return f"({' '.join(map(repr, in_space(values)))})"
