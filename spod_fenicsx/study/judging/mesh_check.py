"""The cheap part of the convergence check, which a study makes before its long work."""

import logging
from typing import Any

from spod_fenicsx.analysis.convergence import check_convergence
from spod_fenicsx.study.judging.ground import kept
from spod_fenicsx.study.workspace.context import Context


def check_mesh(context: Context, *, warn: bool) -> dict[str, Any]:
    """Compares the leading eigenvalues. It only warns, since a coarse study is a fair first try."""

    def check() -> dict[str, Any]:
        label = "Comparing the leading mode with the refined plant's"
        return context.workers.map(lambda _: check_convergence(context.full, with_run=False), [None], label)[0]

    found = kept(context, f"convergence-{context.keys.of('convergence')}", check)
    if warn and found["comparisons"] and not found["converged"]:
        context.workers.say(
            "%s A rig that is designed on it may fail elsewhere.", found["advice"], level=logging.WARNING
        )
    return found
