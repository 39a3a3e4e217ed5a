"""Whether a sparse symmetric matrix is positive definite."""

from typing import Any

from scipy.sparse.linalg import splu


def is_definite(matrix: Any) -> bool:
    """Elimination along the diagonal meets only positive pivots exactly if it is. Pivots of rounding size fail."""
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return False
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    pivots = factors.U.diagonal()[factors.perm_c]
    return bool((factors.perm_r == factors.perm_c).all() and (pivots > 1e-13 * diagonal).all())
