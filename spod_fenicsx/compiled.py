"""Compile small hot kernels where numba and SciPy are installed; run them as they are elsewhere."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

try:
    import numba
    import scipy  # noqa: F401  (numba's matrix products call SciPy's BLAS)
except ImportError:
    numba = None

COMPILED = numba is not None


@cache
def _writable_copy(folder: str) -> TemporaryDirectory[str]:
    """numba ignores a cache that it cannot write, such as an image's. The copy is removed as the process ends."""
    copy = TemporaryDirectory(prefix="spod_fenicsx-", ignore_cleanup_errors=True)
    with suppress(OSError):
        shutil.copytree(folder, copy.name, copy_function=shutil.copyfile, dirs_exist_ok=True)
    for inner, _, _ in Path(copy.name).walk():
        inner.chmod(0o700)
    return copy


def kernel[F: Callable[..., Any]](function: F) -> F:
    if numba is None:
        return function
    if (folder := numba.config.CACHE_DIR) and Path(folder).is_dir() and not os.access(folder, os.W_OK):
        numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = _writable_copy(folder).name
    # Sums may be reordered, but NaN and infinity must keep their meaning: they signal failure.
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)


def shared[F: Callable[..., Any]](function: F) -> F:
    """Plain NumPy for Python's calls, and compiled for a kernel's."""
    return function if numba is None else numba.extending.register_jitable(function)
