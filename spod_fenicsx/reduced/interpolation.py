"""The online half of the discrete empirical interpolation method (DEIM)."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.expression import Expression
from spod_fenicsx.reduced.program import Terms, pack
from spod_fenicsx.storage import StoredArrays

_compiled = lru_cache(maxsize=256)(Expression)


@dataclass(frozen=True)
class Interpolation:
    """The part of the dynamics that is not quadratic: weights @ g(sampler @ w), at a few points.

    sampler (variables, points, len(w)) gives the variables s0, s1, ... at the points; point p evaluates
    expressions[term[p]] of them, and `term` ascends; weights is (modes, points). slopes[t][i] is the
    derivative of expressions[t] in s_i, or "0" for data that w_0 = 1 carries. No size depends on the mesh.
    """

    expressions: tuple[str, ...]
    slopes: tuple[tuple[str, ...], ...]
    term: Array
    sampler: Array
    weights: Array

    @cached_property
    def _parts(self) -> list[tuple[slice, Expression, list[tuple[int, Expression]]]]:
        names = tuple(f"s{index}" for index in range(len(self.sampler)))
        ends = np.searchsorted(self.term, np.arange(len(self.expressions) + 1))
        return [
            (
                slice(ends[term], ends[term + 1]),
                _compiled(text, names),
                [(index, _compiled(slope, names)) for index, slope in enumerate(slopes) if slope != "0"],
            )
            for term, (text, slopes) in enumerate(zip(self.expressions, self.slopes, strict=True))
        ]

    @property
    def packed(self) -> Terms:
        """For compiled code."""
        formulas = [(text, *slopes) for text, slopes in zip(self.expressions, self.slopes, strict=True)]
        return pack(formulas, self.term, self.sampler, self.weights)

    def linearise(self, w: Array) -> tuple[Array, Array]:
        """At w (..., n), the value (..., modes) and its derivative (..., modes, n), exact but in w_0."""
        variables = w @ self.sampler.mT
        values = np.empty(variables.shape[1:])
        rows = np.zeros((*values.shape, w.shape[-1]))
        for points, expression, slopes in self._parts:
            named = dict(zip(expression.variables, variables[..., points], strict=True))
            values[..., points] = expression.unchecked(**named)
            for index, slope in slopes:
                rows[..., points, :] += slope.unchecked(**named)[..., None] * self.sampler[index, points]
        return values @ self.weights.T, self.weights @ rows

    def substituted(self, embedding: Array, modes: int) -> "Interpolation":
        """The same terms of v, where w = embedding @ v, for the first `modes` equations."""
        return replace(self, sampler=self.sampler @ embedding, weights=self.weights[:modes])

    def arrays(self) -> dict[str, Array]:
        return {
            "expressions": np.array(self.expressions, dtype=str),
            "slopes": np.array(self.slopes, dtype=str),
            "term": self.term,
            "sampler": self.sampler,
            "weights": self.weights,
        }

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> "Interpolation":
        expressions = tuple(map(str, stored["expressions"]))
        slopes = tuple(tuple(map(str, row)) for row in stored["slopes"])
        return cls(expressions, slopes, stored["term"], stored["sampler"], stored["weights"])
