"""A case from a name, a file or a mapping, and back to TOML."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from pydantic import BaseModel, ValidationError

from spod_fenicsx.case.defaults import resolve
from spod_fenicsx.case.messages import describe
from spod_fenicsx.case.overrides import Overrides, apply_overrides, parse_overrides
from spod_fenicsx.case.paths import PATH_KEYS, absolute, builtin_names, builtin_text, is_file
from spod_fenicsx.case.schema import Case
from spod_fenicsx.case.syntax import parse_toml
from spod_fenicsx.case.text import brief, read_text, suggest
from spod_fenicsx.errors import InputError
from spod_fenicsx.storage import PathLike, check_version

_MAX_MEGABYTES = 1
_MAX_NESTING = 8


def load_case(source: PathLike | Mapping[str, Any] | Case, overrides: Overrides = ()) -> Case:
    """The validated case, with every default filled in and every path absolute.

    `source` is a built-in name, a TOML file, a mapping or a case. `overrides` are "dotted.key=VALUE" strings
    or a mapping of dotted keys.
    """
    pairs = [(_plural(key, value), value) for key, value in parse_overrides(overrides)]
    text, folder, label = None, Path.cwd(), "The case"
    if not isinstance(source, Mapping | Case):
        text, folder = _read(source)
        label = f"The case {source}"
    try:
        data = _plain(source if text is None else parse_toml(text))
        _separate_outputs(data)
        _make_absolute(data, folder)
        if isinstance(source, str) and source.lower() in builtin_names() and "mesh.file" in dict(pairs):
            data["mesh"].pop("size", None)  # a built-in case's size is for its own mesh
        apply_overrides(data, [(key, _plain(value)) for key, value in pairs])
        _make_absolute(data, Path.cwd())
        # Before validation, which would report a newer release's keys as misspelt.
        if isinstance(version := data.get("format_version"), int | float):
            check_version("It", version)  # type: ignore[arg-type]
        return resolve(Case.model_validate(data))
    except (InputError, ValidationError) as error:
        problems = describe(error) if isinstance(error, ValidationError) else str(error)
        raise InputError(f"{label} cannot be used:\n  {problems}") from None


def dump_case(case: Case) -> str:
    """TOML with every key spelt out, which loads back equal from any folder."""
    data = case.model_dump(exclude_none=True)
    for name in ("boundary", "actuator", "outputs", "disturbance"):
        data[name] = [entry.model_dump(exclude_defaults=True) for entry in getattr(case, name)]
    # An empty list would keep a user from appending entries to the file.
    return tomli_w.dumps({name: value for name, value in data.items() if value not in ([], {})})


def _separate_outputs(data: dict[str, Any]) -> None:
    """TOML cannot hold both [[output]] and [output], so the list is kept as `outputs`, and may hold `fields`."""
    if not isinstance(entries := data.get("output"), list):
        return
    if "outputs" in data:
        raise InputError("It has both [[output]] and [[outputs]]. Use one spelling.")
    tables = [entry for entry in entries if isinstance(entry, dict) and "fields" in entry]
    data["output"] = {}
    for table in tables:
        data["output"]["fields"] = table.pop("fields")
    data["outputs"] = [entry for entry in entries if entry != {}]


def _plural(key: str, value: Any) -> str:
    """The key of an override, with the list [[output]] under the name that it is kept by."""
    first, dot, rest = key.partition(".")
    is_list = rest[:1].isdecimal() if dot else isinstance(value, list | tuple)
    return f"outputs{dot}{rest}" if first == "output" and is_list else key


def _read(source: PathLike) -> tuple[str, Path]:
    """The text, and the folder that its paths are relative to."""
    name = os.fspath(source)
    if isinstance(source, str) and name.lower() in builtin_names():
        if is_file(name) and read_text(Path(name), _MAX_MEGABYTES) != builtin_text(name):
            raise InputError(
                f"{name} is both a built-in case and a file here. Write ./{name} for the file, or rename it."
            )
        return builtin_text(name), Path.cwd()
    path = Path(absolute(name, Path.cwd()))
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on long names and closed folders)
        raise InputError(
            f"{brief(name)} is neither a file nor a built-in case. Check the path, or name a built-in case. "
            + suggest(path.stem, builtin_names())
        )
    return read_text(path, _MAX_MEGABYTES), path.parent


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy made of dicts, lists and scalars, without the keys that are None."""
    if depth > _MAX_NESTING:
        raise InputError("Its lists or sections are nested more deeply than any key of a case. Flatten them.")
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    if isinstance(value, int) and value.bit_length() > 1023:
        raise InputError("It holds a whole number past 1e308. Write a smaller one.")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _make_absolute(data: dict[str, Any], folder: Path) -> None:
    for name, key in PATH_KEYS:
        section = data.get(name)
        if isinstance(section, dict) and isinstance(section.get(key), str):
            try:
                section[key] = absolute(section[key], folder)
            except InputError as error:
                raise InputError(f"{name}.{key}: {error}") from None
