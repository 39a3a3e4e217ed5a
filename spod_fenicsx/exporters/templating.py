"""The pieces of generated source: templates, comments that no name can end, and tables of numbers."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from importlib import resources
from string import Template

import numpy as np

from spod_fenicsx import __version__
from spod_fenicsx.arrays import Array
from spod_fenicsx.ownership import MARK
from spod_fenicsx.storage import FORMAT_VERSION


def identifier(name: str) -> str:
    """The name as part of an identifier of C or Python."""
    return re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "controller"


def fill(template: str, **values: object) -> str:
    text = (resources.files(__package__) / "templates" / f"{template}.in").read_text(encoding="utf-8")
    return Template(text).substitute(values)


def comment(mark: str, title: str, notes: Sequence[str]) -> str:
    """Lines of a comment. Only characters that cannot end it, in C or in Python, are kept."""
    paragraphs = [
        f"{MARK} {__version__}, format version {FORMAT_VERSION}.",
        f"{title}.",
        *notes,
    ]
    safe = (re.sub(r"[^A-Za-z0-9 .,:;=()\[\]%'+-]", "_", paragraph) for paragraph in paragraphs)
    return "\n".join(mark + line for paragraph in safe for line in textwrap.wrap(paragraph, 100))


def _rows(values: Array, separator: str) -> str:
    """Four numbers a line, each with the digits that read back exactly."""
    numbers = [repr(value) for value in np.ravel(values).astype(float).tolist()]
    lines = (separator.join(numbers[start : start + 4]) for start in range(0, len(numbers), 4))
    return f"{separator.strip()}\n".join(f"    {line}" for line in lines)


def python_array(values: Array) -> str:
    # Python compiles one string far faster than a million literals.
    return f'np.array("""\n{_rows(values, " ")}\n""".split(), dtype=float).reshape({values.shape})'


def python_tables(arrays: Mapping[str, Array]) -> str:
    return "\n".join(f"{name} = {python_array(value)}" for name, value in arrays.items())


def c_tables(arrays: Mapping[str, Array]) -> str:
    """Flat constant arrays. The largest double stands for infinity, which would need math.h."""
    largest, tables = np.finfo(float).max, []
    for name, value in arrays.items():
        kind = "float" if value.dtype == np.float32 else "double"
        numbers = _rows(np.clip(value.astype(float), -largest, largest), ", ")
        tables.append(f"static const {kind} {name}[{value.size}] = {{\n{numbers}\n}};")
    return "\n".join(tables)
