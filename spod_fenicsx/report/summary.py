"""What results.json says, in the order and the words that the terminal and the report share."""

import math
from typing import Any, Literal

type Results = dict[str, Any]

BASELINES = ("uncontrolled", "constant", "replay")
MISSING = "-"


def ranking(results: Results) -> list[dict[str, Any]]:
    """The controllers' entries with their `name`, `role` and `rank`: the optimum, then by mean cost.

    "best" repeats another entry, so it is a role. The optimum and runs that diverged have no rank.
    """
    entries = {name: entry for name, entry in results["controllers"].items() if name != "best"}
    roles = dict.fromkeys(BASELINES, "baseline") | {"optimal": "reference", results["best"]: "best.npz"}

    def order(name: str) -> tuple[bool, float]:
        cost = entries[name]["mean_cost"]
        return name != "optimal", math.inf if cost is None else cost

    names = sorted(entries, key=order)
    ranked = [name for name in names if name != "optimal" and entries[name]["mean_cost"] is not None]
    ranks = {name: rank for rank, name in enumerate(ranked, 1)}
    return [entries[name] | {"name": name, "role": roles.get(name, ""), "rank": ranks.get(name)} for name in names]


def verdict(results: Results) -> tuple[Literal["good", "doubtful", "failed"], list[str]]:
    """How the chosen controller did, in a word and in sentences."""
    entries, name = results["controllers"], results["best"]
    best = entries["best"]
    cost, none = best["mean_cost"], entries["uncontrolled"]["mean_cost"]
    if best["flags"]:
        return "failed", [f"Do not use best.npz ({name}): it {' and '.join(best['flags'])}."]
    if best["excess"] is None:
        sentences = [f"best.npz ({name}) costs {number(cost)}; there is no optimum to compare it with."]
    else:
        side = "more" if best["excess"] >= 0 else "less"
        sentences = [f"best.npz ({name}) costs {percent(abs(best['excess']))} {side} than the optimum."]
    if none is None:
        sentences.append("It held every test sample, while the run without control diverged on some.")
    elif none > 0:
        gain = "" if best["share"] is None else f", which is {share(best['share'])} of the possible gain"
        sentences.append(f"It takes the mean cost from {number(none)} without control to {number(cost)}{gain}.")
    rivals = {n: entries[n]["mean_cost"] for n in BASELINES[1:] if n in entries}
    if unbeaten := [n for n, other in rivals.items() if other is not None and other <= cost]:
        sentences.append(f"It does not beat the open-loop {' or '.join(unbeaten)} on these undisturbed samples.")
    return "doubtful" if unbeaten or best["excess"] is None else "good", sentences


def basis_verdicts(results: Results) -> list[tuple[str, str, str]]:
    """(question, answer, reason) on the samples and on the modes."""
    risk, answers = results["basis"]["risk"], {True: "Yes", False: "No", None: "Unknown"}
    return [
        (f"Enough {what}?", answers[risk[f"enough_{what}"]], risk[f"{what}_reason"]) for what in ("samples", "modes")
    ]


def number(value: float | None, digits: int = 6) -> str:
    return MISSING if value is None else f"{value:.{digits}g}"


def percent(value: float | None) -> str:
    """Three digits, since an excess matters from a millionth to a thousandfold."""
    if value is None:
        return MISSING
    if 0 < abs(value) < 1e-6:
        return "<0.0001%"
    return f"{100 * value:,.0f}%" if 9.99 <= abs(value) < 1e4 else f"{100 * value:.3g}%"


def share(value: float | None) -> str:
    return percent(value) if value is None or abs(value) >= 10 else f"{100 * value:z.2f}%"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return MISSING
    if seconds >= 100:
        return f"{seconds / 60:.1f} min"
    unit, scale = ("us", 1e6) if seconds < 0.9995e-3 else ("ms", 1e3) if seconds < 0.9995 else ("s", 1.0)
    return f"{seconds * scale:.3g} {unit}"
