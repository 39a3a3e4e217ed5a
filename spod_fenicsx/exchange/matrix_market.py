"""Matrix Market files. SciPy's reader stops at a number's first odd character, so each is checked first."""

import gzip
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
    if path.suffix.lower() == ".gz":
        text = gzip.decompress(path.read_bytes()).decode("utf-8-sig", errors="replace")
    else:
        text = read_text(path, min(_MAX_MEGABYTES, 1 + path.stat().st_size // 10**6))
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
    if sparse and body and int(body[0].split()[2]) != len(body) - 1:
        raise InputError(f"{path} announces {body[0].split()[2]} entries and has {len(body) - 1}. Save it again.")
    header = f"%%MatrixMarket {banner[1]} {layout} real {symmetry}"
    matrix = mmread(io.BytesIO("\n".join([header, *body, ""]).encode()), spmatrix=False)
    if sparse and symmetry != "general" and len(body) > 1:
        offsets = np.diff(np.loadtxt(body[1:], usecols=(0, 1), ndmin=2))
        if offsets.min() < 0 < offsets.max():
            raise InputError(f"{path} is marked {symmetry} but lists both triangles. Mark it general.")
    return matrix
