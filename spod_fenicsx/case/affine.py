"""Expressions that are affine in the parameters mu1, mu2, ..."""

import re
from collections.abc import Sequence

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.expression import COORDINATES, Expression
from spod_fenicsx.case.text import brief
from spod_fenicsx.errors import InputError

_PARAMETER = re.compile(r"\bmu([1-9]\d{0,5})\b", re.IGNORECASE | re.ASCII)


def parameters_in(*texts: object) -> list[int]:
    """The numbers k of the mu_k that the texts name, ascending."""
    return sorted({int(number) for text in texts for number in _PARAMETER.findall(str(text))})


def affine_expression(text: str, variables: Sequence[str] = ()) -> Expression:
    names = [f"mu{k}" for k in parameters_in(text)]
    expression = Expression(text, [*variables, *(names or ["mu1"])])
    if not expression.is_affine_in(names):
        raise InputError(
            f"{brief(text)} is not affine in mu. Write it as a + b*mu1 + c*mu2 + ..., with no mu in a product with "
            "another, in a divisor or in a function."
        )
    return expression


def affine_term(text: str, k: int, points: Array | None = None) -> Array:
    """The factor of mu_k, or for k = 0 the value at mu = 0: a number, or (n,) at points (n, dimension)."""
    place = {} if points is None else dict(zip(COORDINATES, points.T, strict=False))
    expression = affine_expression(text, tuple(place))
    zero = {f"mu{number}": 0.0 for number in parameters_in(text)}
    constant = expression(**place, **zero)
    return constant if k == 0 else np.asarray(expression(**place, **zero | {f"mu{k}": 1.0}) - constant)
