"""The nonlinear part of a UFL integrand, as text that `Expression` evaluates without UFL."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import inf
from operator import itemgetter
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals

from spod_fenicsx.errors import InputError

type Monomials = dict[tuple[tuple[int, int, int | None], ...], float]
"""The coefficient of each product of fields. A field is (function, component, direction of its derivative or None)."""

_LINEAR = (
    *(classes.Sum, classes.IndexSum, classes.Indexed, classes.ListTensor, classes.ComponentTensor),
    *(classes.Grad, classes.Restricted, classes.Variable, classes.Conj, classes.Real, classes.CellAvg),
)
_TEMPLATES = {
    classes.Sum: "({}+{})",
    classes.Product: "({}*{})",
    classes.Division: "({}/{})",
    classes.Power: "({}**{})",
    classes.Ln: "log({})",
    classes.Atan2: "atan2({},{})",
    classes.MinValue: "min({},{})",
    classes.MaxValue: "max({},{})",
    classes.Conditional: "where({},{},{})",
    classes.AndCondition: "min({},{})",
    classes.OrCondition: "max({},{})",
    classes.NotCondition: "(1-{})",
    **{
        getattr(classes, name): f"({{}}{sign}{{}})"
        for name, sign in {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!="}.items()
    },
    **{
        getattr(classes, name): f"{name.lower()}({{}})"
        for name in (
            "Abs",
            "Sqrt",
            "Exp",
            "Sin",
            "Cos",
            "Tan",
            "Sinh",
            "Cosh",
            "Tanh",
            "Asin",
            "Acos",
            "Atan",
        )
    },
}


@dataclass(frozen=True)
class Factor:
    """The summand g(s0, s1, ...) * test of an integrand, less what is affine in the state.

    The variables are `fields`, which are components and derivatives of the state, and then `data`, which
    does not depend on it. `slopes` holds the derivative of g in each field.
    """

    test: Any
    fields: list[Any]
    data: list[Any]
    text: str
    slopes: list[str]


def degree_in(function: Any) -> Callable[[Any], float]:
    """The polynomial degree in `function` of expressions with expanded derivatives; inf for no polynomial."""

    @cache
    def degree(node: Any) -> float:
        if node._ufl_is_terminal_:
            return int(node is function or node == function)
        first, *others = degrees = [degree(operand) for operand in node.ufl_operands]
        if isinstance(node, classes.Product):
            return sum(degrees)
        if isinstance(node, _LINEAR) or (isinstance(node, classes.Conditional) and not first):
            return max(degrees)
        if isinstance(node, classes.Division) and not any(others):
            return first
        if isinstance(node, classes.Power) and (exponent := _whole_exponent(node)):
            return first * exponent
        return inf if any(degrees) else 0

    return degree


def form_degree(form: Any, function: Any) -> float:
    integrands = [integral.integrand() for integral in expand_derivatives(form).integrals()]
    return max(map(degree_in(function), integrands), default=0)


def nonlinear_factors(integrand: Any, state: Any) -> list[Factor]:
    """One factor for each component or derivative of the test function that meets a nonlinearity."""
    degree = degree_in(state)

    def nonlinear(node: Any) -> Any:
        if degree(node) <= 1:
            return ufl.zero()
        operands = node.ufl_operands
        if isinstance(node, classes.Sum):
            return nonlinear(operands[0]) + nonlinear(operands[1])
        if isinstance(node, classes.Product) and not all(map(degree, operands)):
            constant, varying = sorted(operands, key=degree)
            return constant * nonlinear(varying)
        return node

    parts = {test: nonlinear(factor) for test, factor in _by_test(_scalar(integrand)).items()}
    return [_translate(test, part, state) for test, part in parts.items() if degree(part)]


def monomials(integrand: Any, functions: list[Any]) -> Monomials:
    """The integrand as a polynomial with constant coefficients, or NotImplementedError if it is none."""

    def expand(node: Any) -> Monomials:
        operands, result = node.ufl_operands, defaultdict[Any, float](float)
        if isinstance(node, classes.RealValue) or (isinstance(node, classes.Constant) and not node.ufl_shape):
            return {(): float(node)}
        if isinstance(node, classes.Sum):
            for fields, coefficient in (*expand(operands[0]).items(), *expand(operands[1]).items()):
                result[fields] += coefficient
        elif isinstance(node, classes.Product):
            for (left, first), (right, second) in product(*(expand(operand).items() for operand in operands)):
                result[tuple(sorted(left + right, key=itemgetter(0)))] += first * second
        elif isinstance(node, classes.Division) and list(divisor := expand(operands[1])) == [()]:
            return {fields: coefficient / divisor[()] for fields, coefficient in expand(operands[0]).items()}
        else:
            return {(field(node),): 1.0}
        return result

    def field(node: Any) -> tuple[int, int, int | None]:
        indices, direction = [], None
        if isinstance(node, classes.Indexed):
            node, indices = node.ufl_operands[0], [int(index) for index in node.ufl_operands[1]]
        if isinstance(node, classes.Grad):
            node, direction = node.ufl_operands[0], indices.pop()
        if len(indices) > 1 or not isinstance(node, classes.Coefficient) or node not in functions:
            raise NotImplementedError
        return functions.index(node), sum(indices), direction

    return expand(_scalar(integrand))


def _scalar(expression: Any) -> Any:
    return expand_indices(remove_complex_nodes(expand_derivatives(expression)))


def _whole_exponent(power: Any) -> int:
    exponent = power.ufl_operands[1]
    value = float(exponent) if isinstance(exponent, classes.RealValue) else 0.0
    return int(value) if value > 0 and value.is_integer() else 0


def _is_field(node: Any) -> bool:
    return isinstance(node, classes.FormArgument | classes.Indexed | classes.Grad)


def _has_test(node: Any) -> bool:
    return any(isinstance(terminal, classes.Argument) for terminal in traverse_unique_terminals(node))


def _by_test(node: Any) -> dict[Any, Any]:
    """{t: factor} with node = sum of factor * t, over the components and derivatives t of v."""
    if not _has_test(node):
        return {}
    if _is_field(node):
        return {node: ufl.as_ufl(1)}
    operands = node.ufl_operands
    if isinstance(node, classes.Product | classes.Division):
        tested, other = sorted(operands, key=_has_test, reverse=True)
        return {test: type(node)(factor, other) for test, factor in _by_test(tested).items()}
    if not isinstance(node, classes.Sum | classes.Conditional):
        raise _unsupported(node)
    left, right = map(_by_test, operands[-2:])
    zero = ufl.zero()
    return {test: type(node)(*operands[:-2], left.get(test, zero), right.get(test, zero)) for test in left | right}


def _translate(test: Any, factor: Any, state: Any) -> Factor:
    degree, space = degree_in(state), state.ufl_function_space()
    scalars = ufl.FunctionSpace(space.ufl_domain(), space.ufl_domain().ufl_coordinate_element().sub_elements[0])
    symbols: dict[Any, Any] = {}

    def symbolic(node: Any) -> Any:
        if isinstance(node, classes.RealValue | classes.Zero):
            return node
        if _is_field(node) or not (degree(node) or isinstance(node, classes.Condition)):
            return symbols.setdefault(node, ufl.Coefficient(scalars))
        if type(node) not in _TEMPLATES:
            raise _unsupported(node)
        return type(node)(*map(symbolic, node.ufl_operands))

    formula = symbolic(factor)
    fields, data = [node for node in symbols if degree(node)], [node for node in symbols if not degree(node)]
    names = {symbols[node]: f"s{index}" for index, node in enumerate(fields + data)}
    # UFL differentiates, so that the slopes at a kink are those of the full model.
    slopes = [_text(_scalar(ufl.diff(formula, symbols[field])), names) for field in fields]
    return Factor(test, fields, data, _text(formula, names), slopes)


def _text(node: Any, names: dict[Any, str]) -> str:
    if isinstance(node, classes.RealValue | classes.Zero):
        return f"({float(node)!r})"
    if isinstance(node, classes.Coefficient):
        return names[node]
    operands = [_text(operand, names) for operand in node.ufl_operands]
    # NumPy multiplies many times faster than it raises to a power.
    if isinstance(node, classes.Power) and operands[0].isalnum() and 0 < _whole_exponent(node) <= 6:
        return f"({'*'.join(operands[:1] * _whole_exponent(node))})"
    return _TEMPLATES[type(node)].format(*operands)


def _unsupported(node: Any) -> InputError:
    return InputError(
        f"`dynamics` applies {type(node).__name__} to the state, which a reduced model cannot evaluate. Use "
        "arithmetic, powers, exp, ln, trigonometric and hyperbolic functions, abs, min, max and conditionals."
    )
