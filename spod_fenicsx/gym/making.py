"""The public way to an environment. It loads without Gymnasium, so that it can say when that is missing."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.case import Case
from spod_fenicsx.errors import InputError
from spod_fenicsx.extras import require
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.gym import ANY_CASE
from spod_fenicsx.gym.episodes import Episodes
from spod_fenicsx.reduced import ReducedModel, load_model
from spod_fenicsx.storage import PathLike

if TYPE_CHECKING:
    from spod_fenicsx.fem.model import EquationFactory
    from spod_fenicsx.gym.environment import ControlEnv


def make_env(
    source: PathLike | Mapping[str, Any] | Case | ReducedModel,
    *,
    initial_states: ArrayLike | None = None,
    action_limit: float = np.inf,
    max_running_cost: float = 1e12,
    equation: "EquationFactory | None" = None,
    sensors: Controller | PathLike | None = None,
) -> "ControlEnv":
    """A Gymnasium environment of a case's full model, or of a reduced model or its `.npz` file.

    Episodes start from the case's initial state at a random mu, or one of `initial_states` (count, dofs).
    `action_limit` narrows the bounds to |u| <= action_limit. A step whose running cost passes
    `max_running_cost` has failed. `equation` builds the forms of a case with equation = "custom".
    With `sensors`, a rig or its file, the observation is what that rig reads, with the case's noise, and nothing else.
    """
    gymnasium = require("gymnasium")
    from spod_fenicsx.gym.environment import ControlEnv

    if not (action_limit > 0 and 0 < max_running_cost < np.inf):
        raise InputError("action_limit and max_running_cost must be positive, and the second finite.")
    rig = read_controller(sensors) if isinstance(sensors, str | os.PathLike) else sensors
    if rig is not None and not isinstance(rig, Rig):
        raise InputError("sensors must be a rig or its file. Pass controllers/rig.npz of a run folder.")
    is_model = isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".npz"
    model = load_model(source) if is_model else source  # type: ignore[arg-type]
    episodes = Episodes(model, initial_states, equation, with_full=rig is not None)
    try:
        env = ControlEnv(episodes, action_limit, max_running_cost, rig)
    except InputError:
        episodes.close()
        raise
    limits = {"action_limit": action_limit, "max_running_cost": max_running_cost}
    given = {"source": source, "initial_states": initial_states, "equation": equation, "sensors": sensors}
    env.spec = replace(gymnasium.spec(ANY_CASE), kwargs=given | limits, order_enforce=False, disable_env_checker=True)
    return env
