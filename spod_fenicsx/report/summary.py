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
    roles = dict.fromkeys(BASELINES, "baseline") | {
        "optimal": "reference",
        "rig": "rig.npz",
        results["best"]: "best.npz",
    }

    def order(name: str) -> tuple[bool, float]:
        cost = entries[name]["mean_cost"]
        return name != "optimal", math.inf if cost is None else cost

    names = sorted(entries, key=order)
    ranked = [name for name in names if name != "optimal" and entries[name]["mean_cost"] is not None]
    ranks = {name: rank for rank, name in enumerate(ranked, 1)}
    return [entries[name] | {"name": name, "role": roles.get(name, ""), "rank": ranks.get(name)} for name in names]


def verdict(results: Results) -> tuple[Literal["good", "doubtful", "failed"], list[str]]:
    """How the rig did, and the best controller that is given the state, in a word and in sentences."""
    entries = results["controllers"]
    subjects = {f"best.npz ({results['best']})": entries["best"]}
    if "rig" in entries:
        subjects = {f"rig.npz, from {len(entries['rig']['design']['sensors'])} sensor(s),": entries["rig"]} | subjects
    sentences = [sentence for name, entry in subjects.items() for sentence in _standing(name, entry, entries)]
    lead = next(iter(subjects.values()))
    if lead["flags"]:
        return "failed", sentences
    if rivals := [name for name in BASELINES[1:] if name in entries and _does_as_well(entries[name], lead)]:
        file = "rig.npz" if "rig" in entries else "best.npz"
        sentences.append(f"An open loop does as well as {file} on these undisturbed samples: {' and '.join(rivals)}.")
    return "doubtful" if rivals or lead["excess"] is None else "good", sentences


def _standing(name: str, entry: dict[str, Any], entries: dict[str, Any]) -> list[str]:
    none = entries["uncontrolled"]
    if entry["flags"]:
        return [f"Do not rely on {name.rstrip(',')}: it {' and '.join(entry['flags'])}."]
    if entry["excess"] is None:
        sentences = [f"{name} costs {number(entry['mean_cost'])}; there is no optimum to compare it with."]
    else:
        side = "more" if entry["excess"] >= 0 else "less"
        gain = "" if entry["share"] is None else f", and wins {share(entry['share'])} of the possible gain"
        sentences = [f"{name} costs {percent(abs(entry['excess']))} {side} than the optimum{gain}."]
    if entry.get("late_cost") is not None:
        other = "diverges" if none["late_cost"] is None else f"ends at {number(none['late_cost'], 4)}"
        sentences.append(f"Its long runs end at a running cost of {number(entry['late_cost'], 4)}; no control {other}.")
    if changes := [
        f"{name} {number(value, 4)} ({number(none['outputs'][name], 4)})"
        for name, value in list(entry.get("outputs", {}).items())[:3]
    ]:
        sentences.append(f"Its late outputs, and those without control, are {', '.join(changes)}.")
    trusted = [*entry.get("trusted", []), *entry.get("long_trusted", [])]
    if not all(trusted):
        sentences.append(f"It lost trust in {trusted.count(False)} of {len(trusted)} runs.")
    return sentences


def _does_as_well(rival: dict[str, Any], entry: dict[str, Any]) -> bool:
    """Within a hundredth of the gain and a tenth of the cost."""
    cost, other = entry["mean_cost"], rival["mean_cost"]
    if other is None or other > cost + 0.1 * abs(cost):
        return False
    return bool(other <= cost or None in (rival["share"], entry["share"]) or rival["share"] >= entry["share"] - 0.01)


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
