from pathlib import Path

import pytest
from processes import python


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_agrees_with_dense_lapack(ranks):
    # `-m mpi4py` ends all ranks when a check fails on one.
    python("-m", "mpi4py", Path(__file__).with_name("basis_checks.py"), ranks=ranks, timeout=120)
