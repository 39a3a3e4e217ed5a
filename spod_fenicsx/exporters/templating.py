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
    """Lines of a comment in C, Python or an OpenFOAM dictionary. An empty note is an empty line."""
    paragraphs = [
        f"{MARK} {__version__}, format version {FORMAT_VERSION}.",
        f"{title}.",
        *notes,
    ]
    wrapped = (textwrap.wrap(_inert(text), 110, break_long_words=False, break_on_hyphens=False) for text in paragraphs)
    return "\n".join((mark + line).rstrip() for lines in wrapped for line in lines or [""])


def _inert(text: str) -> str:
    """With an escape for each character that could open, end or continue a comment. Different texts stay different."""

    def escaped(character: str) -> str:
        return f"\\x{{{ord(character):x}}}"

    text = re.sub(r"\\|(?<=\*)/|/(?=\*)|(?<=\?)\?", lambda found: escaped(found[0]), text)
    return "".join(character if character.isprintable() else escaped(character) for character in text)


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
