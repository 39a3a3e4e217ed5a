"""Pydantic's findings, reworded for someone who edits a TOML file."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from spod_fenicsx.case.fields import Section
from spod_fenicsx.case.schema import Case
from spod_fenicsx.case.text import brief, closest

_MAX_PROBLEMS = 8


def _walk(section: type[Section], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, field in section.model_fields.items():
        yield prefix + name, field.annotation
        for annotation in (field.annotation, *get_args(field.annotation)):
            if isinstance(annotation, type) and issubclass(annotation, Section):
                yield from _walk(annotation, f"{prefix}{name}.")


KEYS = dict(_walk(Case))  # every dotted key, without list indices, and its type
OPEN_KEYS = [key for key, kind in KEYS.items() if get_origin(kind) is dict]  # tables whose keys the user chooses


def unknown_key(location: Sequence[str | int]) -> str:
    """The message for a key that does not exist, with the key that was probably meant."""
    *parents, name = [part for part in location if isinstance(part, str)]
    start = f"{brief(_dotted(location))} is not a key."
    section = _dotted(parents)
    siblings = [key.rpartition(".")[2] for key in KEYS if key.rpartition(".")[0] == section]
    elsewhere = [key for key in KEYS if key.rpartition(".")[2] == name.lower()]
    if elsewhere and name.lower() not in siblings:
        places = (key if "." in key else f"{key} (at the top, before any [section])" for key in elsewhere)
        return f"{start} Did you mean {' or '.join(places)}?"
    if match := closest(name, siblings):
        return f"{start} Did you mean {_dotted([*location[:-1], match])}?"
    return f"{start} The keys there are: {', '.join(siblings)}."


def describe(error: ValidationError) -> str:
    """One line for each problem; unknown keys come first, because they explain missing ones."""
    findings = sorted(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
    # A list whose items were refused is also reported as empty.
    lines = [_describe(f) for f in findings if f["type"] != "too_short" or not f["input"] or len(findings) == 1]
    if len(lines) > _MAX_PROBLEMS:
        lines[_MAX_PROBLEMS:] = [f"... and {len(lines) - _MAX_PROBLEMS} more."]
    return "\n  ".join(lines)


def _describe(finding: Mapping[str, Any]) -> str:
    key, given = _dotted(finding["loc"]), brief(finding["input"])
    match finding["type"]:
        case "extra_forbidden":
            return unknown_key(finding["loc"])
        case "missing":
            return f"{key} is missing. Add it."
        case "value_error":
            return f"{key}: {finding['ctx']['error']}"
        case "too_short" | "too_long" if key.endswith("jets.groups"):
            return f"{key} needs one or two groups: the slot that blows, and perhaps one that sucks."
        case "too_short":
            return f"{key} is empty. Give at least one value."
        case "model_type" | "dict_type":
            return f"{key} should be a section of keys, not {given}."
        case "int_parsing_size":
            return f"{key} is far too large: {given}. Lower it."
        case "float_parsing":
            return f"{key} should be a number like 0.5, 1e-3 or '1/3', with a decimal point, not {given}."
    return f"{key} {finding['msg'].removeprefix('Input ').partition(', ')[0]}, not {given}."


def _dotted(location: Sequence[str | int]) -> str:
    return ".".join(map(str, location))
