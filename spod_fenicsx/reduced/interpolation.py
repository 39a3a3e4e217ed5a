"""The online half of the discrete empirical interpolation method (DEIM)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.expression import Expression
from spod_fenicsx.storage import StoredArrays


@dataclass(frozen=True)
class Interpolation:
    """The part of the dynamics that is not quadratic: weights @ g(sampler @ w), at a few points.

    sampler (variables, points, len(w)) gives the variables s0, s1, ... at the points; point p evaluates
    expressions[term[p]] of them; weights is (modes, points). No size depends on the mesh.
    """

    expressions: tuple[str, ...]
    term: Array
    sampler: Array
    weights: Array

    @cached_property
    def _compiled(self) -> list[Expression]:
        names = tuple(f"s{index}" for index in range(len(self.sampler)))
        return [Expression(text, names) for text in self.expressions]

    def pointwise(self, variables: Array) -> Array:
        """g at variables (variables, ..., points), shaped (..., points)."""
        named = {f"s{index}": values for index, values in enumerate(variables)}
        result = np.zeros(variables.shape[1:])
        for index, expression in enumerate(self._compiled):
            np.copyto(result, expression.unchecked(**named), where=self.term == index)
        return result

    def linearise(self, w: Array) -> tuple[Array, Array]:
        """The value (modes,) and its derivative in w (modes, len(w)), by central differences of g."""
        variables = self.sampler @ w
        count = len(variables)
        widths = 1e-5 * (1e-2 + np.abs(variables))
        signs = np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count)])
        values = self.pointwise(variables[:, None] + signs[:, :, None] * widths[:, None])
        slopes = (values[1 : 1 + count] - values[1 + count :]) / (2 * widths)
        return self.weights @ values[0], self.weights @ np.einsum("vp,vpw->pw", slopes, self.sampler)

    def substituted(self, embedding: Array, modes: int) -> "Interpolation":
        """The same terms of v, where w = embedding @ v, for the first `modes` equations."""
        return replace(self, sampler=self.sampler @ embedding, weights=self.weights[:modes])

    def arrays(self) -> dict[str, Array]:
        return {
            "expressions": np.array(self.expressions),
            "term": self.term,
            "sampler": self.sampler,
            "weights": self.weights,
        }

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> "Interpolation":
        expressions = tuple(map(str, stored["expressions"]))
        return cls(expressions, stored["term"], stored["sampler"], stored["weights"])
