"""Initial states as a user gives them."""

from contextlib import suppress
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError


def state_rows(values: Any, width: int, name: str = "initial_states") -> Array:
    """One row or several, as finite floats (count, width)."""
    with suppress(ValueError):
        rows = np.atleast_2d(values)
        if rows.dtype.kind in "fiu" and rows.shape[1:] == (width,) and len(rows) and np.isfinite(rows).all():
            return rows.astype(float)
    raise InputError(f"{name} must be rows of {width} finite real numbers each. Check its orientation and values.")
