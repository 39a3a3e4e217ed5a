"""Compile small hot kernels where numba and SciPy are installed; run them as they are elsewhere."""

from collections.abc import Callable
from typing import Any

try:
    import numba
    import scipy  # noqa: F401  (numba's matrix products call SciPy's BLAS)
except ImportError:
    numba = None

COMPILED = numba is not None


def kernel[F: Callable[..., Any]](function: F) -> F:
    if numba is None:
        return function
    # Sums may be reordered, but NaN and infinity must keep their meaning: they signal failure.
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)
