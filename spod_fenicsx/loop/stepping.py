"""Who solves a run's time steps: the run alone, or one solver for several runs side by side.

A run is a generator. It yields each `Step`, and is sent the new state, or None if it is to solve that step itself.
"""

from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.fem.solvers.acceleration import Iteration
from spod_fenicsx.fem.solvers.chords import Chords
from spod_fenicsx.fem.solvers.factors import KeptFactors
from spod_fenicsx.fem.solvers.newton import Newton
from spod_fenicsx.fem.system import FullSystem
from spod_fenicsx.lanes import LANES

# Fewer runs are faster one by one.
FEWEST = 3
# A run that is too far from the steady state for its factors goes on alone, each time for twice as many steps.
_LONGEST_PAUSE = 32


@dataclass(frozen=True)
class Step:
    """The arguments of `FullSystem.step`."""

    system: FullSystem
    rate: float
    past: Array
    u: Array
    guess: Array
    accuracy: float


type Stepping[R] = Generator[Step, Array | None, R]


def alone[R](run: Stepping[R]) -> R:
    try:
        while True:
            next(run)
    except StopIteration as end:
        return end.value


@dataclass
class _Lane[R]:
    """A run with the factors that it has made for itself, and the step that it waits for."""

    number: int
    run: Stepping[R]
    factors: KeptFactors
    waiting: tuple[FullSystem, Iteration] | None = None
    pause: int = 0  # steps that it will solve alone
    next_pause: int = 1

    def next_step(self, y: Array | None, rate: float) -> Step:
        """The next one for the chords, which have this rate. Raises StopIteration at the end of the run."""
        if y is not None:
            self.next_pause = 1
        elif self.waiting:
            self.pause, self.next_pause = self.next_pause, min(2 * self.next_pause, _LONGEST_PAUSE)
        step = self.run.send(y)
        while step.rate != rate or self.pause:
            step, self.pause = next(self.run), max(0, self.pause - 1)
        return step


class SideBySide:
    """Runs on the model `full`, whose chord steps share the factors at the steady state under the control `held`.

    A run whose step does not converge on those solves it by Newton's method. No run's result depends on the others.
    Models with other nonlinear terms than a convection, on several ranks, or short of memory take runs one by one.
    """

    def __init__(self, full: FullModel, held: Array) -> None:
        self.full, self._held = full, held

    def __call__[R](self, runs: Iterable[tuple[int, Stepping[R]]], width: int = LANES) -> Iterator[tuple[int, R]]:
        """Each run's number and result, as it ends. At most `width` are under way, and `runs` is read no further."""
        newton = self.full.newton
        if not (isinstance(newton, Newton) and newton.has_chords):
            yield from self.one_by_one(runs)
            return
        usual, ended = newton.factors, list[tuple[int, R]]()
        waiting = (_Lane(number, run, usual.share(LANES)) for number, run in runs)
        lanes: list[_Lane[R] | None] = [None] * min(width, LANES)

        def resume(place: int, y: Array | None) -> None:
            """Until the lane has a step for the chords, or there is no run left for it."""
            while lane := lanes[place] or next(waiting, None):
                lanes[place] = lane
                newton.factors = lane.factors
                try:
                    step = lane.next_step(y, chords.rate)
                except StopIteration as end:
                    ended.append((lane.number, end.value))
                    lane.factors.clear()
                    lanes[place], y = None, None
                    continue
                x, source = step.system.posed(step.rate, step.past, step.u, step.guess)
                chords.pose(place, source, step.system.mu)
                lane.waiting = step.system, Iteration(x, measure, step.accuracy, np.inf, step.past)
                chords.points[place] = x
                return
            chords.points[place] = 0  # what a diverged run has left could slow the arithmetic

        chords = self._chords
        measure = newton.scaling.measure(chords.rate, about_levels=True)
        try:
            for place in range(len(lanes)):
                resume(place, None)
            while any(lanes) or ended:
                yield from ended
                ended.clear()
                corrections = chords.corrections()
                for place, lane in enumerate(lanes):
                    if lane and lane.waiting:
                        system, iteration = lane.waiting
                        if iteration.goes_on(corrections[place]):
                            chords.points[place] = iteration.x
                        else:
                            resume(place, system.state_of(iteration.x) if iteration.solved else None)
        finally:
            newton.factors = usual
            for lane in filter(None, lanes):
                lane.factors.clear()

    def one_by_one[R](self, runs: Iterable[tuple[int, Stepping[R]]], width: int = 1) -> Iterator[tuple[int, R]]:
        for number, run in runs:
            self.full.forget()
            yield number, alone(run)

    @cached_property
    def _chords(self) -> Chords:
        full = self.full
        assert isinstance(full.newton, Newton)
        full.forget()
        x = full.stokes[:, 0]
        with suppress(NumericalError):
            x = full.layout.padded(full.steady_state(np.zeros(full.parameters), self._held))
        full.set_parameters(None)
        return full.newton.chords(x, full.grid.stencil(1)[0])
