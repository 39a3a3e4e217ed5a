"""Outputs of a reduced model as quadratic forms, and what they add to its running cost."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.storage import StoredArrays


@dataclass(frozen=True, eq=False)
class Outputs:
    """Output i is w' forms[i] w + feedthrough[i] . (u - u_previous), with w = [1, mu, z, u].

    forms (count, len(w), len(w)) is symmetric, and feedthrough is (count, inputs). The forms hold rates @ dz/dt,
    rates (count, modes). The running cost holds weights . h + squares . h^2, where h = w' forms w is the output
    while the control is held: the jumps' sum telescopes, and their squares would grow as the time step shrinks.
    """

    names: tuple[str, ...]
    forms: Array
    feedthrough: Array
    rates: Array
    weights: Array
    squares: Array

    @classmethod
    def none(cls, width: int = 0, modes: int = 0, inputs: int = 0) -> Self:
        return cls((), *map(np.zeros, [(0, width, width), (0, inputs), (0, modes), (0,), (0,)]))

    def __len__(self) -> int:
        return len(self.names)

    def __call__(self, w: ArrayLike, jump: ArrayLike | None = None) -> Array:
        """(..., count) at w (..., len(w)) and u - u_previous (..., inputs)."""
        w = np.asarray(w, dtype=float)
        held = np.sum(np.tensordot(w, self.forms, (-1, -1)) * w[..., None, :], axis=-1)
        return held if jump is None else held + np.asarray(jump) @ self.feedthrough.T

    @cached_property
    def tangents(self) -> Array:
        """(count, len(w)): the forms linearised at w = [1, 0, ...], as tangents @ w."""
        tangents = 2 * self.forms[:, 0]
        tangents[:, 0] /= 2
        return tangents

    @property
    def cost(self) -> Array:
        """The quadratic part of the outputs' cost, in which the squares are those of the tangents."""
        return np.tensordot(self.weights, self.forms, 1) + (self.tangents.T * self.squares) @ self.tangents

    def remainder(self, embedding: Array) -> "Squares | None":
        """What `cost` leaves out, in v with w = embedding @ v."""
        if not (used := self.squares > 0).any():
            return None
        return Squares(self.squares[used], embedding.T @ self.forms[used] @ embedding, self.tangents[used] @ embedding)

    def truncated(self, embedding: Array, dropped_dynamics: Array, dropped_shares: Array, dt: float) -> Self:
        """Without the last modes, whose only motion is then their share of the control's."""
        kept = self.rates.shape[1] - len(dropped_dynamics)
        lost = np.tensordot(self.rates[:, kept:], dropped_dynamics, 1)
        return replace(
            self,
            forms=embedding.T @ (self.forms - (lost + lost.mT) / 2) @ embedding,
            feedthrough=self.feedthrough + self.rates[:, kept:] @ dropped_shares / dt,
            rates=self.rates[:, :kept],
        )

    def arrays(self) -> dict[str, Array]:
        return {entry.name: np.asarray(getattr(self, entry.name)) for entry in fields(self)}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        return cls(tuple(map(str, stored["names"])), *(stored[entry.name] for entry in fields(cls)[1:]))


@dataclass(frozen=True, eq=False)
class Squares:
    """sum_i weights[i] ((v' forms[i] v)^2 - (tangents[i] . v)^2): the cost beyond its matrix."""

    weights: Array
    forms: Array
    tangents: Array

    def __call__(self, v: Array) -> Array:
        """(...) at v (..., len(v))."""
        return (np.sum(v @ self.forms * v, axis=-1).T ** 2 - (v @ self.tangents.T) ** 2) @ self.weights

    def gradient(self, v: Array) -> Array:
        """(..., len(v)) at v (..., len(v))."""
        halves = np.tensordot(v, self.forms, (-1, -1))
        values = self.weights * np.sum(halves * v[..., None, :], axis=-1)
        exact = 4 * np.sum(values[..., None] * halves, axis=-2)
        return exact - 2 * (self.weights * (v @ self.tangents.T)) @ self.tangents

    def mean_hessian(self, v: Array) -> Array:
        """Gauss-Newton's Hessian, averaged over the points v (count, len(v))."""
        slopes = 2 * np.sqrt(self.weights)[:, None] * np.tensordot(v, self.forms, (-1, -1))
        rows = slopes.reshape(-1, v.shape[1])
        return 2 * (rows.T @ rows / len(v) - (self.tangents.T * self.weights) @ self.tangents)
