"""Changes to a case by dotted keys, as `--set` gives them."""

from collections.abc import Iterable, Mapping
from typing import Any

from spod_fenicsx.case.fields import words_of
from spod_fenicsx.case.messages import KEYS, OPEN_KEYS, unknown_key
from spod_fenicsx.case.syntax import parse_value
from spod_fenicsx.case.text import brief
from spod_fenicsx.errors import InputError

type Overrides = Iterable[str] | Mapping[str, Any]

# Setting a key drops the values of the case that would work against it.
_DISPLACES = {
    "basis.size": ("basis.tolerance", "budget.modes"),
    "basis.tolerance": ("basis.size", "budget.modes"),
    "sampling.count": ("budget.samples",),
    "feedback.tt.samples": ("budget.tt_samples",),
    "solver.tolerance": ("sampling.accuracy", "evaluation.accuracy"),
    "evaluation.thorough": ("evaluation.count", "evaluation.long_count", "evaluation.accuracy"),
    "sampling.table": ("sampling.count", "sampling.method", "budget.samples"),
    "sampling.controller": ("sampling.control",),
}


def parse_overrides(overrides: Overrides) -> list[tuple[str, Any]]:
    """(key, value) pairs in order. The value None removes a key."""
    if isinstance(overrides, Mapping):
        return [(str(key), value) for key, value in overrides.items()]
    pairs = []
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, _, text = (part.strip() for part in str(override).partition("="))
        if not key or not text:
            raise InputError(f"The override {brief(override)} is not KEY=VALUE. Write it like basis.size=30.")
        unset = text.lower() == "none" and "none" not in words_of(KEYS.get(key))
        pairs.append((key, None if unset else parse_value(text)))
    return pairs


def apply_overrides(data: dict[str, Any], pairs: list[tuple[str, Any]]) -> None:
    displaced = [other for key, value in pairs if value is not None for other in _DISPLACES.get(key, ())]
    if ("sampling.controller", None) in pairs:
        displaced.append("sampling.control")
    for key, value in [*((key, None) for key in displaced), *pairs]:
        _assign(data, key, value)


def _assign(data: dict[str, Any], key: str, value: Any) -> None:
    parts: list[Any] = [int(part) if part.isdecimal() and len(part) < 10 else part for part in key.split(".")]
    _check_known(parts)
    node: Any = data
    for depth, part in enumerate(parts):
        parent = ".".join(map(str, parts[:depth]))
        if isinstance(node, list):
            if not isinstance(part, int) or part > len(node):
                raise InputError(
                    f"Cannot set {key}: {parent} is a list of {len(node)}. Follow it with a position, "
                    f"counted from 0; {parent}.{len(node)} adds an entry."
                )
            present = part < len(node)
        elif isinstance(node, dict) and isinstance(part, str):
            present = part in node
        else:
            raise InputError(f"Cannot set {key}: {parent} is {brief(node)}. Set {parent} as a whole.")
        last = depth == len(parts) - 1
        if value is None and (last or not present):
            if present:
                del node[part]
            return
        if not present and isinstance(node, list):
            node.append(None)
        if last:
            node[part] = value
        elif not present:
            node[part] = [] if isinstance(parts[depth + 1], int) else {}
        elif isinstance(parts[depth + 1], int) and not isinstance(node[part], list):
            node[part] = [node[part]]  # a lone value stands for a list of one
        node = node[part]


def _check_known(parts: list[Any]) -> None:
    """Validation would miss a misspelt key that is being removed."""
    for end in range(1, len(parts) + 1):
        key = ".".join(part for part in parts[:end] if isinstance(part, str))
        if key in OPEN_KEYS:
            return
        if key not in KEYS:
            raise InputError(unknown_key(parts[:end] if key else [str(parts[0])]))
