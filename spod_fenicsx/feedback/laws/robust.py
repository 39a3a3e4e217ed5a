"""An H-infinity regulator about the best steady state: the control plays against a disturbance on every mode.

It minimises the largest cost - gamma^2 |disturbance|^2 (Basar and Bernhard, H-infinity Optimal Control and Related
Minimax Design Problems, 1995). As gamma grows it becomes the LQR.
"""

from contextlib import suppress

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.design import DesignProblem, best_of
from spod_fenicsx.feedback.laws.receding import Goal, Receding, steady_guesses
from spod_fenicsx.feedback.laws.riccati import RiccatiDesign
from spod_fenicsx.feedback.laws.target import quadratic_weights
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, affine_law

# Multiples of the least gamma that has a solution. At that limit itself the gain is unbounded.
_MARGINS = (1.2, 2.0)


def game_gain(goal: Goal, gamma: float, discount: float) -> Array:
    """K (inputs, modes) of the saddle point. Raises NumericalError if the disturbance can win without limit."""
    system, target = goal.system, goal.target
    modes, inputs = system.modes, system.bounds.inputs
    matrices = np.hstack([system.linearise(target.z, target.u)[1], np.eye(modes)])
    weights = np.pad(quadratic_weights(system, target), (0, modes))
    weights[-modes:, -modes:] = -(gamma**2) * np.eye(modes)
    gain, value = RiccatiDesign(matrices, weights, system.grid, True, discount).solve(matrices)
    energies = np.linalg.eigvalsh(value + value.T) / 2
    if energies[0] < -1e-9 * energies[-1] or system.grid.dt**2 * energies[-1] >= gamma**2:
        raise NumericalError(f"No control bounds the disturbance's gain by {gamma:.3g}.")
    return gain[:inputs]


def least_gamma(goal: Goal, discount: float) -> float:
    """To 2%, by bisection of its logarithm."""
    low, high = 1e-8, 1e12
    game_gain(goal, high, discount)
    while high > 1.02 * low:
        middle = float(np.sqrt(low * high))
        try:
            game_gain(goal, middle, discount)
            high = middle
        except NumericalError:
            low = middle
    return high


def design(problem: DesignProblem, name: str) -> TensorTrain:
    model, starts = problem.model, problem.scenarios(range(24), lasting=False)
    receding = Receding.about(model, steady_guesses(model, problem.references), 1.0, problem.settings.discount)
    goal, targets = (
        receding.goal(None),
        receding.linear_targets(np.array([model.measurement.augmented(s.mu)[1:] for s in starts])),
    )
    least, laws = least_gamma(goal, receding.discount), {}
    for margin in _MARGINS:
        with suppress(NumericalError):
            law = affine_law(receding.linear_law(targets, game_gain(goal, margin * least, receding.discount)))
            laws[str(margin)] = TensorTrain(model.measurement, model.bounds, law, 0.0)
            laws[str(margin)].info = {"gamma": margin * least}
    return list(laws.values())[best_of(list(problem.long_runs(laws, f"Long runs of {name}").values()))]
