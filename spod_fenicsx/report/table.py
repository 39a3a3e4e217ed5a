"""The ranking, for a terminal and for a notebook."""

import textwrap
from html import escape
from typing import Any

from spod_fenicsx.report import summary
from spod_fenicsx.report.summary import Results

_COLUMNS = 100
_HEAD = ("#", "controller", "", "mean cost", "over optimum", "share of gain", "late cost", "a call", "")
_ROW = "{:>2}  {:15} {:9} {:>11} {:>12} {:>13} {:>10} {:>8} {}"


class ShownResults(dict[str, Any]):
    """The content of results.json: a dict in every way, but that it shows as the ranking."""

    def __repr__(self) -> str:
        try:
            return results_table(self)
        except (KeyError, TypeError):  # its user has taken it apart
            return super().__repr__()

    def _repr_html_(self) -> str | None:
        try:
            caption, rows, notes = _content(self)
        except (KeyError, TypeError):
            return None
        head = "".join(f"<th>{cell}</th>" for cell in _HEAD)
        body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
        below = "".join(f"<p>{escape(note)}</p>" for note in notes)
        return f"<p>{caption}</p><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{below}"


def results_table(results: Results) -> str:
    """The ranking on the test samples, all that went wrong, and the verdicts, in at most 100 columns."""
    caption, rows, notes = _content(results)
    lines = [_ROW.format(*row).rstrip() for row in (_HEAD, *rows)]
    return "\n".join([caption, *lines, "", *(textwrap.fill(note, _COLUMNS, subsequent_indent="  ") for note in notes)])


def _content(results: Results) -> tuple[str, list[tuple[str, ...]], list[str]]:
    """The caption, the rows' cells, and the notes."""
    ranking = summary.ranking(results)
    rows: list[tuple[str, ...]] = []
    for row in ranking:
        seconds = row.get("seconds", {}).get("full_state", {})
        times = summary.number(row.get("late_cost"), 4), summary.duration(seconds.get("median"))
        figures = summary.number(row["mean_cost"]), summary.percent(row["excess"]), summary.share(row["share"])
        mark = "FLAGGED" if row["flags"] else ""
        rows.append((str(row["rank"] or ""), row["name"], row["role"], *figures, *times, mark))
    notes = [
        *(f"FLAGGED: {row['name']} {' and '.join(row['flags'])}." for row in ranking if row["flags"]),
        *(f"NOT BUILT: {name}. {reason}" for name, reason in results["failed"].items()),
        " ".join(summary.verdict(results)[1]),
        *(f"{question} {answer}. {reason}" for question, answer, reason in summary.basis_verdicts(results)),
        results["basis"].get("growth", ""),
        (results.get("assessment") or {}).get("summary", ""),
    ]
    return f"On the full model, over {len(results['samples'])} test sample(s):", rows, [note for note in notes if note]
