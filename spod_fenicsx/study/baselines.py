"""The open-loop controls that feedback has to beat."""

import numpy as np
import scipy

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.optimal import Model, simulate
from spod_fenicsx.optimal.model import accuracy_for
from spod_fenicsx.optimal.sweeps import adjoint_sweep


def best_constant(system: Model, y0: Array, guess: Array, scale: float) -> Array:
    """The constant control (inputs,) of least cost, to 1e-4 of it. `scale` is a typical size of the control.

    Minimising log J keeps the steps sane where an unstable model makes J span many decades.
    """
    accuracy = accuracy_for(1.0)

    def objective(scaled: Array) -> tuple[float, Array]:
        try:
            run = simulate(system, y0, lambda k, y: scale * scaled, accuracy=accuracy)
            gradient = adjoint_sweep(system, run, accuracy=1e-4).gradient.sum(axis=0)
        except NumericalError:
            return 1e3, np.zeros_like(scaled)
        return (float(np.log(run.cost)), scale * gradient / run.cost) if run.cost > 0 else (-1e3, 0 * scaled)

    limits = list(zip(system.bounds.lower / scale, system.bounds.upper / scale, strict=True))
    options = {"ftol": 1e-5, "gtol": 1e-3, "maxfun": 40}
    result = scipy.optimize.minimize(
        objective, guess / scale, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    if not result.success or result.fun >= 1e3:
        raise NumericalError("The search for the best constant control did not converge.")
    return scale * result.x
