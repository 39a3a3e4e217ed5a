import math
import operator
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from spod_fenicsx.case.expression import Expression, evaluate_profile
from spod_fenicsx.errors import InputError

repeatable = settings(derandomize=True, database=None, deadline=None, max_examples=300)
X, Y = 0.3, -1.7


def value_of(text):
    return Expression(text, ["x", "y"])(x=X, y=Y)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 1.18),
        ("-x^2", -0.09),
        ("2^3^2", 512),
        ("2^-2", 0.25),
        ("7//2 + 7%4/2", 4.5),
        ("(x > 0) + (y < 0) - (x == y)", 2),
        ("-(0 < x <= 0.2)", 0),
        ("where(y > 0, sqrt(y), 5)", 5),
        ("min(x, y, 0) + max(x, y)", -1.4),
        ("atan2(1, 1) + log(e)", math.pi / 4 + 1),
        ("sign(y) * abs(y) + floor(y)", -3.7),
        (" SIN(Pi/2)\n* X", 0.3),
        ("\N{MINUS SIGN}2\N{MULTIPLICATION SIGN}\N{GREEK SMALL LETTER PI}", -2 * math.pi),
    ],
)
def test_values(text, expected):
    assert value_of(text) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("name", "sin cos tan exp log sqrt tanh sinh cosh asin acos atan".split())  # noqa: SIM905
def test_functions_agree_with_the_standard_library(name):
    assert value_of(f"{name}(x)") == pytest.approx(getattr(math, name)(X), rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        *["", "2x", "0,5*x", "x +", "z", "sin", "sine(x)", "sin(x, y)", "max(x)", "sin(x=1)", "sin(*x)"],
        *[
            "1j",
            "True",
            "nan",
            "x.real",
            "x[0]",
            "'x'",
            "open(x)",
            "x if y else 1",
            "not x",
            "x is y",
            "x # y",
        ],
        *["9**9**9", "x + 9^9^9", "1e999", "1/0", "(-1)^0.5"],
        *["9" * 400, "(" * 900 + "x" + ")" * 900, "-" * 3900 + "x", "x^" * 1900 + "x", "x+" * 10**5 + "x"],
    ],
    ids=lambda text: text[:12],
)
def test_refused_before_any_evaluation(text):
    with pytest.raises(InputError):
        Expression(text, ["x", "y"])


@pytest.mark.parametrize("text", ["1/(x - 0.3)", "sqrt(y)", "sqrt(y) > 0", "where(log(y), 1, 2)", "9^9^(x+9)"])
def test_values_that_are_not_finite_pass_only_unchecked(text):
    with pytest.raises(InputError):
        value_of(text)
    assert not np.isfinite(Expression(text, ["x", "y"]).unchecked(x=X, y=Y))


def test_results_are_fresh_float_arrays_of_the_broadcast_shape():
    x = np.arange(3.0)
    assert Expression("2", ["x", "y"])(x=x, y=[[1], [2]]).tolist() == [[2.0] * 3] * 2
    assert not np.shares_memory(Expression("x", ["x"])(x=x), x)
    assert Expression("k^-k", ["k"])(k=2) == 0.25


def test_profile():
    assert evaluate_profile(("k*x + y", "0"), np.array([[1, 2], [3, 4]]), k=2).tolist() == [[4, 0], [10, 0]]
    assert evaluate_profile(("1",), np.empty((0, 2))).shape == (0, 1)
    with pytest.raises(InputError):
        evaluate_profile(("k",), np.zeros((1, 2)))


# A formula is (text, value, precedence), printed with the fewest parentheses that mathematics allows.
BINARY = {"+": (operator.add, 1), "-": (operator.sub, 1), "*": (operator.mul, 2), "/": (operator.truediv, 2)}
BINARY |= {"^": (math.pow, 4), "**": (math.pow, 4)}


def bracket(formula, precedence):
    return formula[0] if formula[2] >= precedence else f"({formula[0]})"


def combine(left, symbol, right):
    function, level = BINARY[symbol]
    try:
        value = function(left[1], right[1])
    except (ArithmeticError, ValueError):
        value = math.nan
    assume(abs(value) < 1e6)
    left_level, right_level = (5, 3) if level == 4 else (level, level + 1)
    return bracket(left, left_level) + symbol + bracket(right, right_level), value, level


formulas = st.recursive(
    st.sampled_from([("x", X, 5), ("y", Y, 5), ("pi", math.pi, 5), ("2", 2.0, 5), ("3", 3.0, 5), (".5", 0.5, 5)]),
    lambda inner: (
        st.builds(combine, inner, st.sampled_from(list(BINARY)), inner)
        | inner.map(lambda f: ("-" + bracket(f, 3), -f[1], 3))
        | inner.map(lambda f: (f"abs({f[0]})", abs(f[1]), 5))
    ),
    max_leaves=10,
)


@repeatable
@given(formulas)
def test_printed_trees_keep_their_value(formula):
    assert value_of(formula[0]) == pytest.approx(formula[1], rel=1e-9, abs=1e-9)


tokens = st.sampled_from([*"xy()+-*/^%,.<=09ej_ ", "sin(", "min(", "where(", "**", "//", " if ", "1e308"])


@repeatable
@given(st.text() | st.lists(tokens, max_size=12).map("".join))
def test_any_text_gives_a_finite_number_or_an_input_error(text):
    try:
        result = value_of(text)
    except InputError:
        return
    assert result.dtype == float and np.isfinite(result)


def test_import_needs_numpy_only():
    script = "import sys, spod_fenicsx.case.expression; sys.exit(bool({'pydantic', 'scipy'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
