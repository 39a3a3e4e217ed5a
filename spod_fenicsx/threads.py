"""One BLAS thread while the package computes: its matrices are small, and idle threads spin."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The limit is the whole process's, so only the outermost block sets and restores it.
_outermost = threading.Lock()


@contextmanager
def one_thread() -> Iterator[None]:
    """A block or, as a decorator, a function. A number of threads that the user has chosen stays."""
    with ExitStack() as stack:
        if _outermost.acquire(blocking=False):
            stack.callback(_outermost.release)
            if not any(name in os.environ for name in _VARIABLES) and (pools := _pools(len(sys.modules))):
                stack.enter_context(pools.limit(limits=1))
        yield


@lru_cache(1)
def _pools(modules: int) -> Any:
    """Finding the libraries takes milliseconds, so it is repeated only when the number of `modules` has changed."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a stored controller runs with NumPy alone
        return None
    return ThreadpoolController()
