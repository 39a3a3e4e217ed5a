"""Real matrices from arrays, and from the files of NumPy, SciPy, MATLAB and Matrix Market."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.io import loadmat

from spod_fenicsx.case.text import brief, opening
from spod_fenicsx.errors import InputError
from spod_fenicsx.importers.matrix_market import read_matrix_market
from spod_fenicsx.storage import PathLike

type MatrixLike = ArrayLike | sparse.sparray | sparse.spmatrix | PathLike | tuple[PathLike, str]
"""An array, a sparse matrix, a file, or (file, variable)."""


def is_file_source(source: object) -> bool:
    if isinstance(source, tuple) and len(source) == 2 and isinstance(source[1], str):
        return isinstance(source[0], str | os.PathLike) and not Path(source[1]).suffix
    return isinstance(source, str | os.PathLike)


def read_matrix(source: Any, name: str) -> Any:
    """A finite float array, dense or sparse. Of several variables in a file, `name` is taken."""
    label = name
    if is_file_source(source):
        path, variable = source if isinstance(source, tuple) else (source, None)
        source, label = _read_file(Path(path).expanduser(), variable, name), f"{name} (from {path})"
    try:
        matrix = sparse.coo_array(source) if sparse.issparse(source) else np.asarray(source)
    except ValueError:
        raise InputError(f"{label} is not a regular array of numbers. Give rows of equal length.") from None
    if matrix.dtype.kind == "c":
        raise InputError(f"{label} is complex. Give real values; split a complex system into its two parts.")
    if matrix.dtype.kind not in "fiub" or 0 in matrix.shape:
        raise InputError(f"{label} holds no numbers. Give a numeric array, a sparse matrix or the path of one.")
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise InputError(f"{label} holds NaN or infinity. Check the solver that made it.")
    return matrix.astype(float, copy=False)


def dense(matrix: Any) -> Any:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _read_file(path: Path, variable: str | None, name: str) -> Any:
    kind = "matrix"
    try:
        kind = _format(path, name)
        if kind == "Matrix Market":
            return read_matrix_market(path)
        return (_read_matlab if kind == "MATLAB" else _read_numpy)(path, variable, name)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{name}: cannot read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # each of the readers has exceptions of its own for a damaged file
        if "pickle" in str(error):
            raise InputError(
                f"{name}: {path} holds pickled objects, which are never loaded, or is no NumPy file. "
                "Save numbers with numpy.save, and sparse matrices with scipy.sparse.save_npz."
            ) from None
        raise InputError(f"{name}: {path} is damaged or no {kind} file ({error}). Save it again.") from error


def _format(path: Path, name: str) -> str:
    with path.open("rb") as stream:
        start = stream.read(128)
    if start.startswith((b"\x93NUMPY", b"PK")):
        return "NumPy"
    if start.startswith((b"MATLAB", b"\x89HDF")) or start[124:] in (b"\0\1IM", b"\1\0MI"):
        return "MATLAB"
    if "matrixmarket" in opening(path).lower():
        return "Matrix Market"
    # Version 4 has no mark. It starts with a type code below 5000, in either byte order.
    if len(start) > 20 and min(int.from_bytes(start[:4], order) for order in ("little", "big")) < 5000:
        return "MATLAB"
    raise InputError(
        f"{name}: {path} is no file of NumPy, SciPy, MATLAB or Matrix Market. Save it with numpy.save, "
        "scipy.sparse.save_npz or MATLAB's save -v7, or start it with a %%MatrixMarket line."
    )


def _choose(path: Path, found: Sequence[str], variable: str | None, name: str) -> str:
    if variable is None and len(found) == 1:
        return found[0]
    if (variable or name) in found:
        return variable or name
    raise InputError(
        f"{name}: {path} has no numeric variable {brief(variable or name)}, only {brief(list(found))}. "
        f"Choose one with {name}=(path, variable)."
    )


def _read_numpy(path: Path, variable: str | None, name: str) -> Any:
    with path.open("rb") as stream:
        content = np.load(stream, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        if not {"format", "shape", "data"} <= set(content):
            return content[_choose(path, list(content), variable, name)]
    return _verified(sparse.load_npz(path))


def _read_matlab(path: Path, variable: str | None, name: str) -> Any:
    import h5py

    if not h5py.is_hdf5(path):
        # SciPy cannot list a file that holds an object, such as a string, but it can load the rest.
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            content = loadmat(stream, variable_names=[variable or name], spmatrix=False)
            if (variable or name) not in content:
                content = loadmat(stream, spmatrix=False)
        found = [key for key, value in content.items() if not key.startswith("__") and _is_numeric(value)]
        return _verified(content[_choose(path, found, variable, name)])
    with h5py.File(path, "r") as file:  # version 7.3
        node = file[_choose(path, [key for key in file if not key.startswith("#")], variable, name)]
        if "MATLAB_class" not in node.attrs:
            raise InputError(f"{name}: {path} is HDF5 but not MATLAB's, so its orientation is unknown. Use .npy.")
        if "MATLAB_sparse" in node.attrs:
            starts = node["jc"][()]
            values, rows = (node[key][()] if key in node else np.zeros(0, int) for key in ("data", "ir"))
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            return _verified(sparse.csc_array((_numbers(values), rows, starts), shape=shape))
        is_text = node.attrs["MATLAB_class"] in (b"char", b"string", "char", "string")
        if isinstance(node, h5py.Group) or is_text or node.attrs.get("MATLAB_empty"):
            return np.zeros(0)
        return _numbers(node[()]).T  # MATLAB stores by columns


def _is_numeric(value: Any) -> bool:
    return hasattr(value, "dtype") and value.dtype.kind in "fiubc"


def _numbers(values: Any) -> Any:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _verified(matrix: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix, and crashes on those of a damaged file."""
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return matrix
