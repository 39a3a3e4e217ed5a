"""The rig's margins on the linearised full model, for the report."""

from typing import Any

import numpy as np

from spod_fenicsx.analysis.linear_model import LinearModel
from spod_fenicsx.analysis.margins import in_words, margins, require_rig
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.study.judging.ground import digest, kept
from spod_fenicsx.study.workspace.context import Context


def stability(context: Context, rig: Controller) -> dict[str, Any]:
    """The loop's entries of `spod response --controller` at mu = 0, and a `summary`. Without margins, that says why."""

    def analyse(_: None) -> dict[str, Any]:
        full, mu = context.whole, np.zeros(context.case.parameters.count)
        context.full.forget()
        try:
            found = margins(LinearModel(full, mu, np.zeros(full.bounds.inputs)), require_rig(full, rig, mu)).entries()
        except NumericalError as error:
            return {"summary": str(error)}
        return found | {"summary": " ".join(in_words(found))}

    name = f"stability-{context.keys.of('verdict', digest(rig))}"
    return kept(context, name, lambda: context.workers.map(analyse, [None], "The margins of the linearised loop")[0])
