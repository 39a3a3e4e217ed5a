"""The manual's measured tables, from the records in docs/results. Each record names the commit that made it.

python suite/results.py              rewrites the tables
python suite/results.py NAME FOLDER  first renews one record from a run folder, such as step from runs/step
"""

import json
import re
import subprocess
import sys
from pathlib import Path

import spod_fenicsx as spod

ROOT = Path(__file__).parents[1]
RECORDS = ROOT / "docs/results"
RIVALS = {"none": "no control", "lqg": "LQG"}
_KEPT = (
    "late_cost",
    "late_cost_error",
    "early_cost",
    "share",
    "outputs",
    "output_deviations",
    "power",
    "trusted",
    "setting",
)
# The flows of the README: a title, and the output that is shown in place of the cost.
FLOWS = {
    "suite-jets-0": ("jet cylinder", "drag"),
    "suite-four-jets-0": ("four jets, Re 200", "drag"),
    "suite-square-0": ("square cylinder", None),
    "suite-rotating-0": ("rotating cylinder", None),
    "suite-spring-0": ("cylinder on a spring", None),
    "suite-pinball-0": ("pinball", None),
    "suite-convection-0": ("convection", "nusselt"),
    "step": ("backward-facing step", None),
}


def record_of(rig):
    """What the manual needs of a rig's assessment. A design without a rig has failed."""
    git = ["git", "-C", ROOT, "describe", "--always", "--dirty", "--exclude=*"]
    commit = {"commit": subprocess.run(git, capture_output=True, text=True, check=False).stdout.strip()}
    if rig is None:
        return commit | {"verdict": "fails", "summary": "No rig could be built.", "runs": {}}
    found = rig.info["assessment"]
    runs = {name: {key: run[key] for key in _KEPT if key in run} for name, run in found["runs"].items()}
    about = {key: found[key] for key in ("verdict", "summary", "measure", "plant", "best_rival", "own_share")}
    return commit | about | {"sensors": len(rig.info["sensors"]), "law": rig.info["law"], "runs": runs}


def store(name, record):
    RECORDS.mkdir(exist_ok=True)
    (RECORDS / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")


def table(head, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (head, ["---"] * len(head), *rows))


def share(record, name):
    run = record["runs"].get(name)
    if run is None or run["share"] is None:
        return "" if run is None or run["late_cost"] is not None else "diverges"
    return f"{run['share']:z.1%}"


def scoreboard(records):
    head = "plant", "seed", "verdict", "rig", "law with the state", "best rival", "CPU seconds", "commit"
    rows = []
    for record in sorted(records, key=lambda record: (record["name"], record["seed"])):
        rival = record.get("best_rival")
        shares = share(record, "rig"), share(record, "state law")
        best = f"{RIVALS.get(rival, rival)} {share(record, rival)}" if rival else ""
        rows.append(
            (record["name"], record["seed"], record["verdict"], *shares, best, record["cpu_seconds"], record["commit"])
        )
    return table(head, rows)


def figure(record, name, output):
    run = record["runs"][name]
    if run["late_cost"] is None:
        return "diverges"
    return f"{run['outputs'][output] if output else run['late_cost']:.4g}"


def flows(records):
    rows = []
    for name, (title, output) in FLOWS.items():
        record, rival = records[name], records[name]["best_rival"]
        best = f"{figure(record, rival, output)}, {RIVALS.get(rival, rival)}"
        own = figure(record, "none", output), best, figure(record, "rig", output), record["verdict"]
        rows.append((title, record["sensors"], output or "late cost", *own))
    return table(("case", "sensors", "figure", "no control", "best rival", "`rig`", "verdict"), rows)


def rivals(record):
    outputs = [name for name in ("drag", "lift", "nusselt") if name in record["runs"]["none"]["outputs"]]
    rows = []
    for name, run in record["runs"].items():
        spreads = [
            f"{run['outputs'][key]:z.3f} ± {run['output_deviations'][key]:.3f}" if run["outputs"] else ""
            for key in outputs
        ]
        rows.append((RIVALS.get(name, name), figure(record, name, None), share(record, name), *spreads))
    note = f"The refined plant has {record['plant']}. Measured at commit {record['commit']}."
    return table(("controller", "late cost", "share of the gain", *outputs), rows) + f"\n\n{note}"


def pages():
    """Each page with its tables renewed. A table stands between <!-- results: NAME --> and <!-- end -->."""
    records = {path.stem: json.loads(path.read_text()) for path in RECORDS.glob("*.json")}

    def renewed(match):
        if match[1] == "suite":
            text = scoreboard([record for name, record in records.items() if name.startswith("suite-")])
        else:
            text = flows(records) if match[1] == "flows" else rivals(records[match[1]])
        return f"<!-- results: {match[1]} -->\n\n{text}\n\n<!-- end -->"

    marked = re.compile(r"<!-- results: (\S+) -->.*?<!-- end -->", re.DOTALL)
    return {path: marked.sub(renewed, path.read_text()) for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


if __name__ == "__main__":
    if len(sys.argv) not in (1, 3):
        sys.exit(__doc__)
    if len(sys.argv) == 3:
        store(sys.argv[1], record_of(spod.load_controller(Path(sys.argv[2]) / "controllers/rig.npz")))
    for page, text in pages().items():
        if text != page.read_text():
            page.write_text(text)
