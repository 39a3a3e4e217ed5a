"""The seconds of each call of mpc in closed loops of the full step, and their costs: planning.py MODEL

It uses released names alone, so that any version can run it.
"""

import json
import sys

from measuring import timed

import spod_fenicsx as spod
from spod_fenicsx.arrays import Array

model, seconds, costs = spod.load_model(sys.argv[1]), [], []
controller = spod.design_controller(model, "mpc", model.initial_state)
with spod.FullModel(spod.load_case("step")) as full:
    for index in range(5):
        mu = spod.draw_parameters(full.case, "test", index)

        def law(k: int, y: Array, mu: Array = mu) -> Array:
            spent, u = timed(lambda: controller(y, t=k * full.grid.dt, mu=mu))
            seconds.append(spent)
            return u

        costs.append(spod.simulate(full.at(mu), full.initial_state(mu), law, accuracy=1e-6).cost)
# The first run compiles.
print(json.dumps({"seconds": seconds[full.grid.steps :], "costs": costs[1:]}))
