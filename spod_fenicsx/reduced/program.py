"""The formulas of DEIM's terms as a list of instructions, so that compiled code can evaluate them."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.expression import Expression
from spod_fenicsx.compiled import kernel
from spod_fenicsx.errors import InputError

type Terms = tuple[Array, Array, Array, Array, Array, Array]
"""The sampler with the points last, the weights, all terms' instructions and constants, and two tables with a row
for each term: its first point, its count of points, and where its instructions begin and end; and the registers of its
value and its slopes (-1 for none)."""

_NO_ROWS = np.zeros((0, 4), dtype=np.int64)
NO_TERMS: Terms = np.zeros((0, 0, 0)), np.zeros((0, 0)), _NO_ROWS, np.zeros(0), _NO_ROWS, _NO_ROWS

# An operation's code is its place here.
_OPERATIONS = "Mult Add Sub Div Pow Lt where min max atan2 abs sqrt exp log sin cos tan sinh cosh tanh asin acos atan"
_CODES = {name: code for code, name in enumerate(_OPERATIONS.split())}
_CONSTANT = -1


@dataclass(frozen=True)
class Program:
    """Row k of `instructions` (count, 4) is an operation and three registers, and fills register `variables` + k.

    The first registers hold the variables. A constant's instruction takes constants[k]. A part that formulas share
    is computed once.
    """

    instructions: Array
    constants: Array
    results: list[int]

    @classmethod
    def of(cls, texts: Sequence[str], variables: Sequence[str]) -> "Program":
        """`results` gives the register of each text."""
        registers: dict[tuple[int, int, int, int, float], int] = {}

        def emit(code: int, a: int = 0, b: int = 0, c: int = 0, *, constant: float = 0.0) -> int:
            return registers.setdefault((code, a, b, c, constant), len(variables) + len(registers))

        def compare(kind: str, a: int, b: int) -> int:
            if kind in ("Lt", "Gt"):
                return emit(_CODES["Lt"], *((a, b) if kind == "Lt" else (b, a)))
            if kind == "NotEq":
                return emit(_CODES["Add"], compare("Lt", a, b), compare("Gt", a, b))
            opposite = {"LtE": "Gt", "GtE": "Lt", "Eq": "NotEq"}[kind]
            return emit(_CODES["Sub"], emit(_CONSTANT, constant=1.0), compare(opposite, a, b))

        def register(node: ast.expr) -> int:
            match node:
                case ast.Constant(value=int() | float() as value):
                    return emit(_CONSTANT, constant=float(value))
                case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
                    return emit(_CONSTANT, constant=-float(value))
                case ast.Name(id=name) if name in variables:
                    return variables.index(name)
                case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() | float() as power)) if (
                    power in (2, 3, 4)
                ):
                    return reduce(partial(emit, _CODES["Mult"]), [register(left)] * int(power))
                case ast.BinOp(left=left, op=op, right=right) if type(op).__name__ in _CODES:
                    return emit(_CODES[type(op).__name__], register(left), register(right))
                case ast.Compare(left=left, ops=[op], comparators=[right]):
                    return compare(type(op).__name__, register(left), register(right))
                case ast.Call(func=ast.Name(id=name), args=arguments) if name in _CODES and (
                    name == "where" or len(arguments) <= 2
                ):
                    return emit(_CODES[name], *map(register, arguments))
            raise InputError(f"A reduced model cannot evaluate {ast.unparse(node)}. Build the model again.")

        results = [register(Expression(text, variables).tree()) for text in texts]
        instructions = np.array([key[:4] for key in registers], dtype=np.int64).reshape(-1, 4)
        return cls(instructions, np.array([key[4] for key in registers], dtype=float), results)


def pack(formulas: Sequence[Sequence[str]], term: Array, sampler: Array, weights: Array) -> Terms:
    """Each term has the formulas of its value and of its slopes. The other arguments are an `Interpolation`'s."""
    if not formulas:
        return NO_TERMS
    programs = [_program(tuple(texts), len(sampler)) for texts in formulas]
    points = np.searchsorted(term, np.arange(len(programs) + 1))
    lines = np.cumsum([0, *(len(program.constants) for program in programs)])
    results = np.array([program.results for program in programs], dtype=np.int64)
    results[:, 1:][np.array(formulas)[:, 1:] == "0"] = -1
    return (
        np.ascontiguousarray(sampler.mT),
        np.ascontiguousarray(weights),
        np.vstack([program.instructions for program in programs]),
        np.concatenate([program.constants for program in programs]),
        np.column_stack([points[:-1], np.diff(points), lines[:-1], lines[1:]]).astype(np.int64),
        results,
    )


@lru_cache(maxsize=256)
def _program(texts: tuple[str, ...], variables: int) -> Program:
    return Program.of(texts, [f"s{index}" for index in range(variables)])


@kernel
def run(instructions: Array, constants: Array, registers: Array) -> None:
    """Fill the last rows of `registers` (variables + count, points)."""
    first, points, index = len(registers) - len(instructions), registers.shape[1], np.uint64
    for k in range(len(instructions)):
        code, out = instructions[k, 0], index(first + k)
        a, b, c = index(instructions[k, 1]), index(instructions[k, 2]), index(instructions[k, 3])
        # The commonest have loops of their own, which use the vector units.
        if code == _CONSTANT:
            for p in range(points):
                registers[out, p] = constants[k]
        elif code == 0:
            for p in range(points):
                registers[out, p] = registers[a, p] * registers[b, p]
        elif code == 1:
            for p in range(points):
                registers[out, p] = registers[a, p] + registers[b, p]
        elif code == 2:
            for p in range(points):
                registers[out, p] = registers[a, p] - registers[b, p]
        else:
            for p in range(points):
                registers[out, p] = _operate(code, registers[a, p], registers[b, p], registers[c, p])


@kernel
def _operate(code: int, a: float, b: float, c: float) -> float:
    """What is undefined stays NaN, as in `Expression`."""
    match code:
        case 3:
            return a / b
        case 4:
            return a**b
        case 5:
            return 1.0 if a < b else 0.0 if a >= b else np.nan
        case 6:
            return np.nan if np.isnan(a) else b if a else c
        case 7:
            return np.minimum(a, b)
        case 8:
            return np.maximum(a, b)
        case 9:
            return np.arctan2(a, b)
        case 10:
            return abs(a)
        case 11:
            return np.sqrt(a)
        case 12:
            return np.exp(a)
        case 13:
            return np.log(a)
        case 14:
            return np.sin(a)
        case 15:
            return np.cos(a)
        case 16:
            return np.tan(a)
        case 17:
            return np.sinh(a)
        case 18:
            return np.cosh(a)
        case 19:
            return np.tanh(a)
        case 20:
            return np.arcsin(a)
        case 21:
            return np.arccos(a)
    return np.arctan(a)
