"""Arithmetic typed by users, evaluated on arrays. The text is parsed, and never executed."""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.text import brief, suggest
from spod_fenicsx.errors import InputError

MAX_LENGTH = 4000
MAX_DEPTH = 100
COORDINATES = ("x", "y", "z")

# A part without variables is folded into its value.
type _Term = np.float64 | Callable[[Mapping[str, Array]], Any]

_CONSTANTS = {"pi": np.pi, "e": np.e}
_UNARY = "sin cos tan exp log sqrt abs sign tanh sinh cosh asin acos atan floor"
# name: (function, number of arguments, or None for two or more)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    "atan2": (np.atan2, 2),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "where": (lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)), 3),
}


def _comparison(test: np.ufunc) -> Callable[..., Any]:
    """1 or 0, and NaN for an undefined operand, which would otherwise pass as false."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.Lt: _comparison(np.less),
    ast.LtE: _comparison(np.less_equal),
    ast.Gt: _comparison(np.greater),
    ast.GtE: _comparison(np.greater_equal),
    ast.Eq: _comparison(np.equal),
    ast.NotEq: _comparison(np.not_equal),
}
# Replacing ^ before parsing gives it the precedence of a power, not that of Python's exclusive or.
_SPELLINGS = str.maketrans(
    {"^": "**", "\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*", "\N{GREEK SMALL LETTER PI}": " pi "}
)
_SYNTAX_HELP = "Write it like 0.5*sin(2*pi*x)^2: decimal points, * in every product, matching parentheses"


class Expression:
    """A formula in `variables`: `Expression("x^2 + y", ["x", "y"])(x=xs, y=1.0)`."""

    def __init__(self, text: str, variables: Iterable[str]) -> None:
        self.text = text
        self.variables = tuple(variables)
        self._term = self._compile(self.tree(), depth=0)

    def __call__(self, **values: Any) -> Array:
        """The values as floats, in the broadcast shape of all arguments. All must be finite."""
        result = self.unchecked(**values)
        finite = np.isfinite(result)
        if not finite.all():
            first = int(np.argmin(finite))
            point = (f"{n} = {np.broadcast_to(v, result.shape).flat[first]:g}" for n, v in values.items())
            raise self._error(
                f"is not finite at {', '.join(point)}. Look for a division by zero, an overflow, "
                "or a root or logarithm of a negative number"
            )
        return result

    def unchecked(self, **values: Any) -> Array:
        """As a call, but infinities and NaN are returned."""
        arrays = {name: np.asarray(value, dtype=float) for name, value in values.items()}
        result = np.empty(np.broadcast(0.0, *arrays.values()).shape)
        try:
            with np.errstate(all="ignore"):
                result[...] = self._term(arrays) if callable(self._term) else self._term
        except KeyError as error:
            raise self._error(f"needs a value for {error}") from None
        return result

    def is_affine_in(self, names: Sequence[str]) -> bool:
        """By its form: a product of two of the names does not count, even if it cancels."""

        def degree(node: ast.AST) -> int:
            match node:
                case ast.Name(id=name):
                    return int(name.lower() in names)
                case ast.UnaryOp(operand=operand):
                    return degree(operand)
                case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
                    return max(degree(left), degree(right))
                case ast.BinOp(left=left, op=ast.Mult(), right=right):
                    return degree(left) + degree(right)
                case ast.BinOp(left=left, op=ast.Div(), right=right):
                    return degree(left) + 2 * degree(right)
            return 2 * any(map(degree, ast.iter_child_nodes(node)))

        return degree(self.tree()) <= 1

    def tree(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self._error(f"is longer than the limit of {MAX_LENGTH} characters. Shorten it")
        source = " ".join(self.text.translate(_SPELLINGS).split())
        if foreign := re.search(r"[^\w +\-*/%().,<>=!]", source, re.ASCII):
            raise self._error(f"holds the character {foreign[0]!r}. {_SYNTAX_HELP}")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            if isinstance(error, RecursionError | MemoryError) or "too many nested" in str(error):
                raise self._too_deep() from None
            raise self._error(f"cannot be read. {_SYNTAX_HELP}") from None

    def __repr__(self) -> str:
        return f"Expression({self.text!r}, {self.variables!r})"

    def __reduce__(self) -> tuple[type, tuple[str, tuple[str, ...]]]:
        """Ranks send each other the text, since the closures that it is compiled to cannot be pickled."""
        return Expression, (self.text, self.variables)

    def _error(self, problem: str) -> InputError:
        return InputError(f"The expression {brief(self.text)} {problem}{'' if problem[-1] in '.?' else '.'}")

    def _too_deep(self) -> InputError:
        return self._error(f"nests or chains more than {MAX_DEPTH} operations. Simplify it")

    def _compile(self, node: ast.expr, depth: int) -> _Term:
        if depth > MAX_DEPTH:
            raise self._too_deep()

        def terms(*nodes: ast.expr) -> list[_Term]:
            return [self._compile(child, depth + 1) for child in nodes]

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return self._constant(value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], terms(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], terms(left, right))
            case ast.Compare(left=left, ops=ops) if all(type(op) in _OPERATORS for op in ops):
                tests = [_OPERATORS[type(op)] for op in ops]

                def chain(*sides: Any) -> Any:
                    return reduce(operator.mul, map(operator.call, tests, sides, sides[1:]))

                return self._apply(chain, terms(left, *node.comparators))
            case ast.BoolOp(op=op, values=values):
                join = np.minimum if isinstance(op, ast.And) else np.maximum
                return self._apply(lambda *tests: reduce(join, map(np.abs, map(np.sign, tests))), terms(*values))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._apply(self._function(name, len(arguments)), terms(*arguments))
        raise self._error(f"is not plain arithmetic. {_SYNTAX_HELP}")

    def _constant(self, value: Any) -> np.float64:
        if not abs(value) <= float(np.finfo(float).max):
            raise self._error("overflows or is undefined. Keep every part of it a real number below 1e308")
        return np.float64(value)

    def _name(self, name: str) -> _Term:
        for spelling in (name, name.lower()):
            if spelling in self.variables:
                return operator.itemgetter(spelling)
            if spelling in _CONSTANTS:
                return np.float64(_CONSTANTS[spelling])
        known = ", ".join([*self.variables, *_CONSTANTS])
        raise self._error(f"uses the unknown name {brief(name)}. Here it may use {known}, and calls like sin(x)")

    def _function(self, name: str, given: int) -> Callable[..., Any]:
        if name.lower() not in _FUNCTIONS:
            raise self._error(f"calls the unknown function {brief(name)}. {suggest(name, _FUNCTIONS)}")
        function, wanted = _FUNCTIONS[name.lower()]
        if given < 2 if wanted is None else given != wanted:
            raise self._error(f"gives {name} {given} argument(s). Give it {wanted or 'two or more'}")
        return function

    def _apply(self, function: Callable[..., Any], terms: Sequence[_Term]) -> _Term:
        if not any(map(callable, terms)):
            with np.errstate(all="ignore"):
                return self._constant(function(*terms))
        parts = [term if callable(term) else (lambda _, value=term: value) for term in terms]
        return lambda values: function(*[part(values) for part in parts])


_compiled = lru_cache(maxsize=256)(Expression)


def evaluate_profile(profile: Sequence[str], points: Array, k: int | None = None) -> Array:
    """The expressions of `profile`, in the coordinates and perhaps k, at `points` (n, dimension):  (n, components)."""
    points = np.asarray(points)
    values = dict(zip(COORDINATES, points.T, strict=False)) | ({} if k is None else {"k": k})
    return np.column_stack([_compiled(text, tuple(values))(**values) for text in profile])
