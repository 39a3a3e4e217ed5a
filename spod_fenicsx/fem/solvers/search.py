"""The search for all eigenvalues to the right of a vertical line, with real factorisations alone.

For a pole p = line + s, let T = s (p E - A)^-1 E and C = 2 T - I. The Cayley transform C maps exactly the eigenvalues
to the right of the line outside the unit circle, but tells them apart only at distances near s from the point `line`.
So the half plane is searched in rings about that point, from the slowest rates to the fastest that the mesh holds.
The filter of a ring is C^m (C^2 - I), and that of the innermost disc C^m T. No time step enters.
Source for the transform: Meerbergen, Spence and Roose, BIT 34 (1994).
"""

import logging
import time

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.solvers.arnoldi import Arnoldi, orthogonalised
from spod_fenicsx.fem.solvers.pencil import Pencil, Solve

logger = logging.getLogger(__name__)

MOST_EIGENVALUES = 200
# Attempts at a ring, as (width, m). It reaches from s / width to s * width. The first attempt serves where all modes
# are well damped. A higher m tells weakly damped modes apart, at more solves for each vector.
_ATTEMPTS = ((6.0, 1), (2.5, 5), (2.5, 15), (2.5, 45), (2.5, 135))
_VECTORS, _TRIAL_VECTORS = 60, 8
# About the chance that a random start holds too little of a mode for it to be found.
_CHANCE = 1e-4
_SECONDS_BETWEEN_NEWS = 10.0


class Search:
    """For the `count` rightmost eigenvalues and, if `growing`, all with a positive real part. Methods are collective.

    After `run`, the rows of `known` span an invariant subspace with the eigenvalues `values`, rightmost first. It has
    every mode that lies right of `line` and within `reach` of that point.
    """

    def __init__(self, pencil: Pencil, count: int, growing: bool) -> None:
        self.pencil, self.count, self.growing = pencil, count, growing
        self.known, self.values = np.zeros((0, pencil.layout.state_size)), np.zeros(0, dtype=complex)
        self.line = self.reach = self.pole = 0.0
        # The size of the eigenvalues nearest zero.
        self.slow = 1e-3 * pencil.fastest_rate
        self.solve: Solve
        self._solves, self._said = 0, time.monotonic()
        self._generator = np.random.default_rng(0)

    def run(self) -> None:
        """`reach` stays finite if some ring is too crowded with undamped modes to be searched."""
        self._survey()
        attempt = 0
        while self.reach < 4 * self.pencil.fastest_rate:
            if attempt == len(_ATTEMPTS):
                return
            before = self.values
            outer = self._search_ring(*_ATTEMPTS[attempt])
            line = self._wanted_line(widen=outer is not None)
            # One start finds one copy of a repeated eigenvalue, so a ring that gave something is searched again.
            beyond = line + 1e-8 * self.slow
            gained = np.sum(self.values.real > beyond) > np.sum(before.real > beyond)
            if outer is not None and not gained:
                self.reach, attempt = outer, max(0, attempt - 1)
            elif outer is None and not gained and line < self.line + 1e-8 * self.slow:
                attempt += 1
            self._move_line(line)
        self.reach = np.inf

    def _survey(self) -> None:
        """Move the pole down to the eigenvalues nearest zero, and take a first line from their Ritz values."""
        vectors = 2 * self.count + 16
        while not self.pole or self.slow < self.pole / 10:
            self._factorise(self.slow)
            arnoldi = Arnoldi(self._step, self._step(self._noise()), self.pencil.products, vectors)
            arnoldi.grow(vectors)
            values = np.linalg.eigvals(self.pencil.projected(arnoldi.basis))
            nearest = values[np.argsort(np.abs(values))[: self.count + 3]]
            self.slow = max(np.abs(nearest).max(), 1e-10 * self.pencil.fastest_rate)
        line = np.sort(nearest.real)[-min(self.count, len(nearest))] - 0.05 * self.slow
        self.line = min(line, 0.0) if self.growing else line

    def _wanted_line(self, widen: bool) -> float:
        """Through the last eigenvalue that is asked for, among those known. While they are too few, it moves left."""
        rates = self.values.real
        if len(rates) < self.count:
            return self.line - widen * max(abs(self.line), self.slow) / 2
        line = rates[self.count - 1]
        if self.growing and line > 0:
            line = max(0.0, rates[MOST_EIGENVALUES - 1]) if len(rates) >= MOST_EIGENVALUES else 0.0
        return float(line)

    def _move_line(self, line: float) -> None:
        """Of the half disc that was searched, a smaller one about a point further right is left."""
        self.reach -= abs(line - self.line)
        if line < self.line - 1e-8 * self.slow or self.reach < self.slow / 2:
            self.reach = 0.0
        self.line = line

    def _search_ring(self, width: float, power: int) -> float | None:
        """Add the modes that converge in the next ring. Returns its outer radius if no other mode is left in it."""
        wanted = self.reach * width or max(self.slow, self.line)
        if not 0.6 < (self.pole - self.line) / wanted < 1.2:
            self._factorise(self.line + wanted)
        distance = self.pole - self.line
        inner = self.reach / distance
        # The filter is at least `radius` in size all over the ring, and least where its edges meet the line.
        outer, radius = (1 / inner, 4 * inner / (1 + inner**2)) if inner else (2.0, 1 / np.hypot(1, 2))

        def action(y: Array) -> Array:
            for _ in range(power):
                y = 2 * distance * self._step(y) - y
            y = distance * self._step(y)
            return 4 * (distance * self._step(y) - y) if inner else y

        arnoldi = Arnoldi(action, action(self._noise()), self.pencil.products, _VECTORS + 2 * self.count)
        trial = _TRIAL_VECTORS + 2 * max(0, self.count - len(self.values))
        may_give_up = power < _ATTEMPTS[-1][1]
        while True:
            arnoldi.grow(4)
            mixtures, others = arnoldi.converged(radius / 10)
            complete = not np.any(others >= radius) and arnoldi.hidden_share(radius) < _CHANCE * radius
            crowded = arnoldi.size >= trial and np.sum(others >= radius) > 0.6 * arnoldi.size
            if complete or (crowded and may_give_up) or not arnoldi.can_grow:
                break
        self._keep(mixtures.T @ arnoldi.basis)
        logger.debug(
            "Right of %.4g, %.3g to %.3g, m = %d: %d vectors, %d modes, complete %s; %d solves so far",
            *(self.line, self.reach, outer * distance, power, arnoldi.size, mixtures.shape[1], complete, self._solves),
        )
        return outer * distance if complete else None

    def _keep(self, rows: Array) -> None:
        for row in rows:
            row = orthogonalised(row, self.known, self.pencil.products)[0]
            self.known = np.vstack([self.known, row / np.sqrt(self.pencil.products(row[None], row))])
        if len(rows):
            values = np.linalg.eigvals(self.pencil.projected(self.known))
            self.values = values[np.argsort(-values.real)]

    def _noise(self) -> Array:
        return self.pencil.white_noise(self._generator)

    def _factorise(self, pole: float) -> None:
        self.pole, self.solve = pole, self.pencil.inverse(pole)

    def _step(self, y: Array) -> Array:
        """(p E - A)^-1 E y, less its part in the known subspace."""
        pencil = self.pencil
        self._solves += 1
        if time.monotonic() > self._said + _SECONDS_BETWEEN_NEWS and pencil.layout.comm.rank == 0:
            self._said = time.monotonic()
            logger.info(
                "Eigenvalues: %d found after %d solves; rates up to %.3g of %.3g are searched",
                *(len(self.values), self._solves, self.reach, 4 * pencil.fastest_rate),
            )
        image = self.solve(pencil.layout.padded(pencil.mass @ y))[: len(y)]
        return image - pencil.products(self.known, image) @ self.known
