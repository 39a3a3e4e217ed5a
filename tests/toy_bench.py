"""A bench whose plant is a small reduced model, so that a rig's design can be checked against known answers."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from spod_fenicsx import simulate
from spod_fenicsx.case.settings import Sensors
from spod_fenicsx.feedback.timing import Actuator, Timing
from spod_fenicsx.synthesis.problem import ReducedStart, late_mean, long_run_score
from spod_fenicsx.synthesis.rig.bench import HORIZONS, LATE_HORIZONS, Recording, TrialResult
from spod_fenicsx.synthesis.standalone import ReducedProblem


def closed_loop(model, rig, timing, z, steps, dither=0.0, seed=0):
    """Under a rig that reads the state's entries without noise, or under a law of the state."""
    actuator, pushes = (
        Actuator(timing, model.bounds),
        np.random.default_rng(seed).normal(0, dither, (steps, model.inputs)),
    )
    loop = rig.start()

    def law(k, z):
        if k % timing.hold == 0:
            actuator.give(loop.step(z[rig.sensors.entries] if rig.senses == "readings" else z))
        return actuator.act() + pushes[k]

    return simulate(model.at(), z, law, steps=steps)


class ToyBench:
    """`floor` is the running cost of the best steady state."""

    setpoints, disturbances, bias, gain, delay = {}, (), 0.0, 0.0, 0.0

    def __init__(self, model, entries, timing, rounds, floor):
        self.model, self.candidates, self.timing, self.rounds = model, np.array(entries), timing, rounds
        self.settings, self.floor, self.plants = Sensors(count=0, law="train"), floor, nullcontext
        pushes = np.random.default_rng(0).normal(0, 0.5, (4, 10, model.inputs)).repeat(4, axis=1)
        runs = [simulate(model.at(), self.start(k), lambda j, _, u=u: u[j], steps=40) for k, u in enumerate(pushes)]
        self.recordings = [self._recording(run) for run in runs]

    def start(self, number):
        return np.random.default_rng([1, number]).uniform(-0.5, 0.5, self.model.modes)

    def _recording(self, run):
        return Recording(run.states, run.controls, run.states[:, self.candidates], costs=run.running_cost)

    def _run(self, rig, number, dither=0.0):
        steps = HORIZONS * self.model.grid.steps
        return closed_loop(self.model, rig, self.timing, self.start(number), steps, dither, number)

    def explore(self, controller, number):
        return [self._recording(self._run(controller, 1000 + 2 * number + k, 0.2)) for k in range(2)]

    def followed(self, runs, target):
        return self.model, list(runs)

    def trials(self, rigs, numbers):
        return [[self._result(rig, self._run(rig, 100 + number)) for number in numbers] for rig in rigs]

    def _result(self, rig, run):
        costs, steps = run.running_cost, self.model.grid.steps
        scores = [long_run_score(each, steps, LATE_HORIZONS) for each in (costs, np.full_like(costs, self.floor))]
        residual = (late_mean(costs) - self.floor) / np.abs(costs - self.floor)[:5].mean()
        # Estimates only set a rig's trust, which no test here looks at.
        return TrialResult(*scores, residual, 0.0, rig.estimator.mean[None], [self._recording(run)])


class ToyProblem(ReducedProblem):
    bench = None

    def __init__(self, model, entries, *, hold=1, delay=0, lag=0.0, rounds=1, floor=0.0, **settings):
        model = replace(model, provenance={"control_rms": [0.5] * model.inputs, "state_rms": 0.3})
        self.bench = ToyBench(model, entries, Timing(hold, delay, np.full(model.inputs, np.inf), lag), rounds, floor)
        super().__init__(model, [ReducedStart(self.bench.start(k), peak=1e4) for k in range(8)], settings)
