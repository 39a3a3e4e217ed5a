"""The ranking, for a terminal."""

import textwrap

from spod_fenicsx.report import summary
from spod_fenicsx.report.summary import Results

_COLUMNS = 100
_ROW = "{:>2}  {:15} {:9} {:>11} {:>12} {:>13} {:>10} {:>8} {}"


def results_table(results: Results) -> str:
    """The ranking on the test samples, all that went wrong, and the verdicts, in at most 100 columns."""
    rows = summary.ranking(results)
    lines = [
        f"On the full model, over {len(results['samples'])} test sample(s):",
        _ROW.format("#", "controller", "", "mean cost", "over optimum", "share of gain", "late cost", "a call", ""),
    ]
    for row in rows:
        cost = row["mean_cost"]
        seconds = row.get("seconds", {}).get("full_state", {})
        times = summary.number(row.get("late_cost"), 4), summary.duration(seconds.get("median"))
        figures = summary.number(cost), summary.percent(row["excess"]), summary.share(row["share"])
        mark = "FLAGGED" if row["flags"] else ""
        lines.append(_ROW.format(row["rank"] or "", row["name"], row["role"], *figures, *times, mark))
    notes = [
        *(f"FLAGGED: {row['name']} {' and '.join(row['flags'])}." for row in rows if row["flags"]),
        *(f"NOT BUILT: {name}. {reason}" for name, reason in results["failed"].items()),
        " ".join(summary.verdict(results)[1]),
        *(f"{question} {answer}. {reason}" for question, answer, reason in summary.basis_verdicts(results)),
        results["basis"].get("growth", ""),
    ]
    wrapped = [textwrap.fill(note, _COLUMNS, subsequent_indent="  ") for note in notes if note]
    return "\n".join([*(line.rstrip() for line in lines), "", *wrapped])
