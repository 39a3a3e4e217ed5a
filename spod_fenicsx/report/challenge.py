"""The verdict's runs and the challenge, as rows and sentences that the terminal and the report share."""

import textwrap
from typing import Any

from spod_fenicsx.report.summary import number

CHALLENGE_HEAD = ("plant", "cost", "without control", "trusted")


def challenge_rows(challenge: dict[str, Any]) -> list[tuple[str, str, str, str]]:
    rows = []
    for name, plant in challenge["plants"].items():
        cost = f"{plant['measure']}_cost"
        costs = ["diverges" if plant[key] is None else number(plant[key], 5) for key in (cost, f"uncontrolled_{cost}")]
        rows.append((f"{name}: {plant['description']}", costs[0], costs[1], "yes" if plant["trusted"] else "no"))
    return rows


def challenge_note(challenge: dict[str, Any]) -> str:
    early = challenge["plants"]["design"]["measure"] == "early"
    cost = "mean running cost of the first horizon, since it all dies away" if early else "late running cost"
    note, margins = f"The cost is the {cost}, as a mean over {challenge['starts']} starts.", challenge["margins"]
    if margins["delay"] is None:
        return f"{note} The rig gains nothing on its own model, so it has no margins."
    low, high = margins["gain"]
    return (
        f"{note} On its own model the rig keeps 90% of its gain with up to {margins['delay']:.3g} more delay "
        f"({margins['delay'] / challenge['period']:.3g} control periods), with {low:.2g} to {high:.2g} times the "
        f"actuator's gain, and with a bias of up to {margins['bias']:.3g} noise deviations on each sensor."
    )


def challenge_text(challenge: dict[str, Any]) -> str:
    rows = [CHALLENGE_HEAD, *challenge_rows(challenge)]
    width = max(len(row[0]) for row in rows)
    lines = [f"{row[0]:{width}} {row[1]:>11} {row[2]:>16} {row[3]:>8}" for row in rows]
    return "\n".join([*lines, "", textwrap.fill(challenge_note(challenge), 100)])
