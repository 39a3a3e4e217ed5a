"""Close the loop of a `jet-cylinder` rig in OpenFOAM, on a finite-volume mesh that the rig has never seen.

    python demos/openfoam.py runs/openfoam                    # the wake without control
    python demos/openfoam.py runs/openfoam --rig runs/jets    # and under the rig of that run folder, or a rig's file

The wake is developed once, and kept in the folder. The case is demos/openfoam_case. It needs Debian's `openfoam`.
The figures are over the last three shedding periods without control, and over the second half of the closed loop.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import spod_fenicsx as spod

DEVELOPED = 8.0  # by this time the shedding is periodic
PERIOD = 1 / 3.0184  # of the shedding, from the published Strouhal number
COEFFICIENT = 2 / (0.1 * 0.01)  # 2 / (speed^2 * diameter * the mesh's thickness)


def run(case: Path, log: str, *command: object) -> None:
    with (case / f"log.{log}").open("w") as output:
        if subprocess.run(list(map(str, command)), cwd=case, stdout=output).returncode:
            sys.exit(f"{log} failed. See {output.name}.")


def set_span(case: Path, start: float, end: float) -> None:
    (case / "system/span").write_text(f"endTime {end};\nwriteInterval {end - start};\n")


def forces(case: Path) -> np.ndarray:
    """Rows of t, drag and lift. A jump of the jets spikes the pressure for a few steps, which the means include."""
    (path,) = case.glob("postProcessing/forces/*/force.dat")
    return np.loadtxt(re.sub(r"[()]", " ", path.read_text()).splitlines())[:, :3] * [1, COEFFICIENT, COEFFICIENT]


def develop(case: Path) -> None:
    if (case / f"{DEVELOPED:g}/U").exists():
        return
    print("Developing the wake, which takes over a minute", file=sys.stderr)
    shutil.copytree(Path(__file__).with_name("openfoam_case"), case, dirs_exist_ok=True)
    for earlier in case.glob("postProcessing/forces/0/*.dat"):  # of a run that was stopped
        earlier.unlink()
    set_span(case, 0, DEVELOPED)
    run(case, "blockMesh", "blockMesh")
    run(case, "pimpleFoam", "pimpleFoam")


def control(wake: Path, case: Path, rig: Path, duration: float) -> None:
    """What rigFunctions asks of a case is in place already: see system/controlDict and 0/U."""
    for part in ("constant", "system", f"{DEVELOPED:g}"):
        shutil.copytree(wake / part, case / part)
    spod.export(rig, case / "rig", format="openfoam")
    set_span(case, DEVELOPED, DEVELOPED + duration)
    print(f"Closing the loop in {case}", file=sys.stderr)
    run(case, "pimpleFoam", sys.executable, "rig/couple.py", "pimpleFoam")


def figures(rows: np.ndarray, sampled: np.ndarray, span: float) -> dict[str, float]:
    """Over the last `span` of time: the mean of all `rows`, and the extremes of the `sampled` ones."""
    rows, sampled = (each[each[:, 0] > each[-1, 0] - span] for each in (rows, sampled))
    drag, lift = sampled[:, 1:].T
    return {
        "mean_drag": rows[:, 1].mean(),
        "largest_drag": drag.max(),
        "lift_amplitude": np.ptp(lift) / 2,
        "lift_deviation": lift.std(),
    }


def plot(path: Path, free: np.ndarray, controlled: np.ndarray, series: np.ndarray) -> None:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes, free = figure.subplots(3, sharex=True), free[free[:, 0] > DEVELOPED - 1.5]
    for column, name in ((1, "drag"), (2, "lift")):
        axes[column - 1].plot(free[:, 0], free[:, column], color="grey", label="without control")
        axes[column - 1].plot(controlled[:, 0], controlled[:, column], label="under the rig")
        axes[column - 1].set_ylabel(f"{name} coefficient")
    axes[0].legend()
    axes[2].plot(series["t"], series["u_1"])
    axes[2].set(xlabel="t", ylabel="flux of the jets")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rig", type=Path, help="a run folder of jet-cylinder, or its controllers/rig.npz")
    parser.add_argument("--duration", type=int, default=10, help="of the closed loop; a shedding period is 0.33")
    options = parser.parse_args()
    if not shutil.which("pimpleFoam"):
        sys.exit("OpenFOAM is missing. On Debian, run: sudo apt-get install openfoam")
    os.environ.setdefault("WM_PROJECT_DIR", "/usr/share/openfoam")
    develop(wake := options.folder / "wake")
    results = {"uncontrolled": figures(free := forces(wake), free, 3 * PERIOD)}
    if options.rig:
        case = options.folder / f"loop-{1 + len(list(options.folder.glob('loop-*')))}"
        control(wake, case, options.rig, options.duration)
        series, rows = np.genfromtxt(case / "postProcessing/rig.csv", delimiter=",", names=True), forces(case)
        # Just before each command, when the spike of the last one has passed.
        period = spod.load_controller(case / "rig/coupled_rig.npz").info["period"]
        sampled = rows[:: round(period / (rows[1, 0] - rows[0, 0]))]
        results["controlled"] = figures(rows, sampled, options.duration / 2) | {"trusted": series["trusted"].mean()}
        plot(case / "forces.png", free, sampled, series)
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    try:
        main()
    except spod.SpodError as error:
        sys.exit(str(error))
