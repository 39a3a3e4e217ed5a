"""Matrix Market files. SciPy's reader stops at a number's first odd character, so each is checked first."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import mmread

from spod_fenicsx.case.text import brief, read_text
from spod_fenicsx.errors import InputError

_MAX_MEGABYTES = 4000
_WHOLE = r"\d+"
_VALUES = {
    "real": r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)",
    "integer": r"[+-]?\d+",
}


def read_matrix_market(path: Path) -> Any:
    """A sparse or dense real matrix from a file in any common encoding, or from a gzipped one."""
    text = read_text(path, _MAX_MEGABYTES)
    lines = [(number, line) for number, raw in enumerate(text.lower().split("\n"), 1) if (line := raw.strip())]
    banner = lines[0][1].lstrip("%").split() if lines else []
    if len(banner) != 5 or banner[0] != "matrixmarket":
        raise InputError(f"{path} must start with a line like %%MatrixMarket matrix coordinate real general.")
    layout, field, symmetry = banner[2], banner[3].replace("double", "real"), banner[4]
    if field not in _VALUES:
        raise InputError(f"{path} holds {brief(field)} entries. Save the matrix with real values.")
    sparse = layout == "coordinate"
    size = re.compile(" ".join([_WHOLE] * (2 + sparse)), re.ASCII)
    entry = re.compile(" ".join([_WHOLE] * 2 * sparse + [_VALUES[field]]), re.ASCII)
    body: list[str] = []
    for number, line in lines[1:]:
        if not (words := line.partition("%")[0].split()):
            continue
        # Fortran writes 1.0d+00, and SciPy refuses a leading plus.
        plain = " ".join(word.removeprefix("+") for word in words).replace("d", "e").replace("\N{MINUS SIGN}", "-")
        if not (entry if body else size).fullmatch(plain):
            wanted = f"{'row, column and ' * sparse}one {field} value" if body else "the matrix's size"
            raise InputError(
                f"Line {number} of {path} is {brief(line)}. Write {wanted}, with spaces and decimal points."
            )
        body.append(plain)
    _require_complete(path, body, sparse, symmetry)
    header = f"%%MatrixMarket {banner[1]} {layout} real {symmetry}"
    matrix = mmread(io.BytesIO("\n".join([header, *body, ""]).encode()), spmatrix=False)
    if sparse and symmetry != "general" and len(body) > 1:
        offsets = np.diff(np.loadtxt(body[1:], usecols=(0, 1), ndmin=2))
        if offsets.min() < 0 < offsets.max():
            raise InputError(f"{path} is marked {symmetry} but lists both triangles. Mark it general.")
    return matrix


def _require_complete(path: Path, body: list[str], sparse: bool, symmetry: str) -> None:
    """SciPy fills a symmetric array that is cut short with zeros."""
    if not body:
        raise InputError(f"{path} ends before the matrix's size. Save it again.")
    rows, columns, *listed = map(int, body[0].split())
    if symmetry != "general" and rows != columns:
        raise InputError(f"{path} is marked {symmetry} but is not square. Mark it general.")
    triangle = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    announced = listed[0] if sparse else rows * columns if symmetry == "general" else triangle
    if announced != len(body) - 1:
        raise InputError(f"{path} announces {announced} entries and has {len(body) - 1}. Save it again.")
