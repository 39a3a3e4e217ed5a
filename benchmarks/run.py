"""Measure speed against fair baselines, and print the table: python benchmarks/run.py [NAME...]

Leave the machine idle meanwhile. Each benchmark runs in a process of its own, with one thread.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

from measuring import Row

# In this order: some read what an earlier one has left in the folder.
MODULE_OF = {
    **dict.fromkeys(("equation", "trials", "fit_step", "fit_cylinder", "reduced_loops", "quick_suite"), "designs"),
    "release": "offline",
    "step": "offline",
    "burgers": "offline",
    "pod": "offline",
    "mpc": "online",
    "demo": "offline",
    "latency": "online",
    "rig": "online",
    "start_up": "offline",
}
BY_NAME_ONLY = {"tt_fit": "online", "more_samples": "offline", "whole_suite": "designs"}
BY_NAME_ONLY |= dict.fromkeys(("more_dofs", "three_dimensions", "shared_mesh"), "scaling")


def measure(name: str, folder: Path) -> None:
    rows = getattr(import_module((MODULE_OF | BY_NAME_ONLY)[name]), name)(folder)
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    rows = [replace(row, megabytes=row.megabytes or own) for row in rows]
    (folder / f"{name}.json").write_text(json.dumps([asdict(row) for row in rows], default=float))


def table(rows: list[Row]) -> str:
    from spod_fenicsx.report.summary import duration

    lines = ["| work | ours | against | its time | ratio | peak memory |", "|---" * 6 + "|"]
    for row in rows:
        compared = [duration(row.baseline), f"{row.baseline / row.ours:.3g}x"] if row.baseline else ["", ""]
        cells = [row.work, duration(row.ours), row.against, *compared, f"{row.megabytes:,.0f} MB"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join([*lines, "", *(f"- {row.work}: {row.note}." for row in rows if row.note)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"default: {', '.join(MODULE_OF)}; also {', '.join(BY_NAME_ONLY)}"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/bench"))
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*MODULE_OF, *BY_NAME_ONLY}:
        parser.error(f"there is no benchmark {unknown.pop()}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.child:
        measure(arguments.child, arguments.output)
        sys.exit()
    found = []
    for name in arguments.names or MODULE_OF:
        subprocess.run([sys.executable, __file__, "--child", name, "-o", arguments.output], check=True)
        found += [Row(**entry) for entry in json.loads((arguments.output / f"{name}.json").read_text())]
    print(table(found))
