"""The level and the size of each field of a state, so that no result depends on the units of a case.

A *field* is a set of components that the mass or the constraint couples, such as a velocity. Its equation is
multiplied by a weight, after which the mass norm counts each field in units of its own size. That changes no solution.
It changes the inner product, and with it the bases, the Galerkin projection and the kicks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import ufl

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.equations.interface import Equation


@dataclass(frozen=True)
class Scales:
    """Arrays (width,): each component varies by about `sizes` around `levels`, and its equation has `weights`.

    Sizes and weights are relative to those of the constrained field, or else of the first.
    """

    levels: Array
    sizes: Array
    weights: Array

    @classmethod
    def plain(cls, width: int) -> Self:
        return cls(np.zeros(width), np.ones(width), np.ones(width))

    @property
    def identity(self) -> tuple[Array, ...]:
        """What they add to the key of a stored basis. Plain scales add nothing."""
        plain = not self.levels.any() and (self.sizes == 1).all() and (self.weights == 1).all()
        return () if plain else (self.levels, self.sizes, self.weights)

    def variation(self, states: Array) -> Array:
        """States (..., dofs) less the levels, in the units of the first field."""
        nodes = states.reshape(*states.shape[:-1], -1, len(self.levels))
        return ((nodes - self.levels) / self.sizes).reshape(states.shape)


def weighted(equation: Equation, space: Any, weights: Sequence[Any]) -> Equation:
    """The equation with each component of its test function, which lives in `space`, multiplied by a UFL scalar."""
    # A user's form may take its test function apart, so it has to be given a function and no expression.
    stand_in = ufl.Coefficient(space)

    def scaled(v: Any) -> Any:
        entries = [weight * v[index] for weight, index in zip(weights, np.ndindex(v.ufl_shape), strict=True)]
        return ufl.as_tensor(np.array(entries, dtype=object).reshape(v.ufl_shape).tolist())

    def tested(form: Callable[..., Any] | None) -> Any:
        return form and (lambda *given: ufl.replace(form(*given[:-1], stand_in), {stand_in: scaled(given[-1])}))

    single = {name: tested(getattr(equation, name)) for name in ("mass", "dynamics", "convection", "source")}
    lists: dict[str, Any] = {
        name: list(map(tested, getattr(equation, name))) for name in ("controls", "loads", "parameter_terms")
    }
    return replace(equation, **single, **lists)
