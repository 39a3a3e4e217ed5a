"""Tables of parameter samples, as spreadsheets and scripts save them."""

import csv
import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.text import brief, read_text
from spod_fenicsx.errors import InputError

type _Row = tuple[int, list[str]]  # line number, cells

_MAX_MEGABYTES = 50
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
# Numbers, mistyped numbers and marks for missing ones: a row that holds one is not passed over as a header.
_MEANT_AS_NUMBER = re.compile(r"[-+]?([.,]?\d\S*|nan|inf|infinity|n/?a|null|none|#\S+[!?]|#n/a)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|\"?sep=)")  # but not a spreadsheet's #DIV/0!
_COLUMN_NAME = re.compile(r"(?:mu|\u03bc)[ _\[]?(\d{1,9})\]?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def read_table(path: Path, columns: int) -> Array:
    """The numbers of a CSV file with one sample a row: (rows, columns), read-only."""
    text = read_text(path, _MAX_MEGABYTES)
    try:
        return _parse(text, columns)
    except (InputError, csv.Error) as error:
        raise InputError(f"The sample table {path} cannot be used. {error}") from None


@lru_cache(maxsize=1)  # every training sample asks for the same table
def _parse(text: str, columns: int) -> Array:
    lines = text.replace("\N{MINUS SIGN}", "-").split("\n")
    lines = ["" if _COMMENT.match(line) else line.rstrip() for line in lines]
    delimiter = _delimiter(lines, columns)
    rows = _named_columns(_rows(lines, delimiter), columns)
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells, columns)), len(rows))
    rows = rows[start:]
    if not rows:
        raise InputError(f"It has no row of numbers. Write one sample a row, with {columns} number(s) in each.")
    rows = _without_empty_columns(rows)
    for line, cells in rows:
        _check_row(line, cells, columns)
    _check_decimal_marks(rows, delimiter)
    table = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise InputError(f"Line {rows[int(np.argmin(finite))][0]} holds a number past 1e308. Correct it.")
    if start == 0 and columns > 1 and _is_numbering(rows[0][1]):
        raise InputError(
            f"Line {rows[0][0]} could be a sample or the columns' numbers. Name the columns mu1, mu2, ... "
            "in its place, or above it if it is a sample."
        )
    table.flags.writeable = False
    return table


def _delimiter(lines: list[str], columns: int) -> str:
    """Judged by the last line with a digit, which is a sample and not a title."""
    last = next((line.strip() for line in reversed(lines) if re.search(r"\d", line)), "")
    for mark in ";\t|":
        if mark in last:
            return mark
    if columns == 1 and _NUMBER.fullmatch(last) and not any(re.match(r'"?[^\W\d]\w*"?,"?\w', x) for x in lines):
        return ";"  # a comma is a decimal mark, unless a header shows two columns
    words = last.split()
    return " " if len(words) > 1 and all(_NUMBER.fullmatch(w) and w.strip(",") == w for w in words) else ","


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip().strip("'") for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in rows if any(cells)]


def _is_data(cells: list[str], columns: int) -> bool:
    filled = [cell for cell in cells if cell]
    numeric = [bool(_MEANT_AS_NUMBER.fullmatch(cell)) for cell in filled]
    # A title may hold a year, but it starts with a word, has another width and is not mostly numbers.
    return any(numeric) and (numeric[0] or len(filled) == columns or 2 * sum(numeric) > len(filled))


def _without_empty_columns(rows: list[_Row]) -> list[_Row]:
    used = sorted({column for _, cells in rows for column, cell in enumerate(cells) if cell})
    return [(line, [cells[column] for column in used if column < len(cells)]) for line, cells in rows]


def _check_row(line: int, cells: list[str], columns: int) -> None:
    filled = [cell for cell in cells if cell]
    for cell in filled:
        if not _NUMBER.fullmatch(cell):
            raise InputError(
                f"Line {line} holds {brief(cell)}. Write a finite number without units or digit groups, "
                "or start the line with # if it is not a sample."
            )
    if len(filled) != columns:
        raise InputError(
            f"Line {line} has {len(filled)} number(s), and parameters.count is {columns}. Give one for each "
            "parameter, or head the wanted columns mu1, mu2, ...; decimal commas need semicolons."
        )
    if "" in cells[:columns]:
        raise InputError(f"Line {line} has an empty cell in column {cells.index('') + 1}. Line up the columns.")
    del cells[columns:]


def _check_decimal_marks(rows: list[_Row], delimiter: str) -> None:
    points, commas = ([(line, c) for line, cells in rows for c in cells if mark in c] for mark in ".,")
    if points and commas:
        raise InputError(
            f"Line {points[0][0]} holds {points[0][1]} and line {commas[0][0]} holds {commas[0][1]}. "
            "Use one decimal mark throughout, and no thousands separators."
        )
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise InputError(
            f"Line {line} holds {cell}, which could have decimals or thousands. Write {cell}0 for decimals, "
            "or remove the thousands separators."
        )


def _is_numbering(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _named_columns(rows: list[_Row], columns: int) -> list[_Row]:
    """Under a header with mu1, mu2, ..., just those columns, in that order. Other tables stay as they are."""
    for position, (line, header) in enumerate(rows):
        named = sorted((int(m[1]), i) for i, name in enumerate(header) if (m := _COLUMN_NAME.fullmatch(name)))
        if len(named) >= columns:
            if len(named) > columns or not _is_numbering([str(number) for number, _ in named]):
                raise InputError(f"Line {line} names other columns than mu1 to mu{columns}. Name each once.")
            return [_pick(row, len(header), [i for _, i in named]) for row in rows[position:]]
        if _is_data(header, columns):
            break
    return rows


def _pick(row: _Row, width: int, wanted: list[int]) -> _Row:
    line, cells = row
    if any(cells[width:]):
        raise InputError(f"Line {line} has more cells than the header. Give every column a name.")
    return line, [cells[column] if column < len(cells) else "" for column in wanted]
