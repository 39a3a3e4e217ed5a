"""TOML text, of a file or of one `--set KEY=VALUE`, to plain data."""

import re
import tomllib
from typing import Any

from spod_fenicsx.case.text import brief
from spod_fenicsx.errors import InputError

_MAX_DOTS = 2000  # on one line: tomllib's work grows with the square of a dotted key's length
_MAX_LIST_DEPTH = 3

# The first pattern found in a line that tomllib refuses gives the cure.
_HINTS = (
    (r"[\u00a0\u2000-\u200b\u202f]", "Replace its non-breaking or invisible space by a plain one."),
    (r"^\s*```", "Remove the Markdown fence."),
    (r"[\u2018\u2019\u201c-\u201e]", 'Use straight quotes (").'),
    (r"\\", "Write paths with / between folders."),
    (r"=\s*[-+]?\d+,\d", "Write numbers with a decimal point."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "Write a digit on both sides of a decimal point."),
    (r"=\s*(True|TRUE|False|FALSE)\b", "Write true and false in lower case."),
    (r"""=\s*\[?[^"'\[]*[A-Za-z*/^]""", "Put text and expressions in quotes."),
)


def parse_toml(text: str) -> dict[str, Any]:
    lines = text.split("\n")
    if any(line.count(".") > _MAX_DOTS for line in lines):
        raise InputError(f"A line holds more than {_MAX_DOTS} dots. Check that this is a case file.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("Its lists or tables are nested too deeply. Check that this is a case file.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line[:200])), "Correct that line.")
        if re.match("Cannot (overwrite|declare)", str(error)):
            hint = "Give each key and [section] once; boundaries take double brackets, [[boundary]]."
        raise InputError(f"Not valid TOML: {str(error)[:200]}: {brief(line.strip())}. {hint}") from None


def parse_value(text: str, depth: int = 0) -> Any:
    """A TOML value, or else the bare text. Items of a list may be bare too, since shells strip quotes."""
    text = text.strip()
    try:
        (value,) = parse_toml(f"value = {text}").values()
    except ValueError:
        if text.startswith("[") and text.endswith("]") and depth < _MAX_LIST_DEPTH:
            return [parse_value(item, depth + 1) for item in _items(text[1:-1])]
        return text
    return value


def _items(text: str) -> list[str]:
    """Split at the commas outside all brackets."""
    items, start, level = [], 0, 0
    for position, character in enumerate(text):
        level += (character in "([") - (character in ")]")
        if character == "," and level == 0:
            items.append(text[start:position])
            start = position + 1
    return [*items, text[start:]]
