"""The work of a design, beside the last release's. Each function takes the benchmark's folder."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from measuring import LAST_RELEASE, NO_VERDICT, Row, checked_out, fresh, measured, script, spod, warm_caches


def _work(name: str, folder: Path, source: Path | None = None) -> dict[str, Any]:
    return json.loads(script("either_release.py", name, folder, source=source).splitlines()[-1])


def _row(work: str, ours: dict[str, Any], against: str, theirs: dict[str, Any], note: str = "") -> Row:
    return Row(work, ours["seconds"], against, theirs["seconds"], ours["megabytes"], note)


def _agreement(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    return f"their costs agree to {np.abs(np.divide(ours['result'], theirs['result']) - 1).max():.0e}"


def equation(folder: Path) -> list[Row]:
    source = checked_out(LAST_RELEASE, folder)
    for version in (None, source):
        _work("equation", fresh(folder / "warm-up"), version)
    theirs = _work("equation", fresh(folder / "equation-release"), source)
    first = _work("equation", fresh(folder / "equation"))
    moved = _work("moved_sensor", folder / "equation")
    return [
        _row("all controllers of an equation in 1D", first, LAST_RELEASE, theirs),
        _row("the same after one sensor has moved", moved, "the first", first),
    ]


def trials(folder: Path) -> list[Row]:
    ours, theirs = (_work("trials", folder, source) for source in (None, checked_out(LAST_RELEASE, folder)))
    alone, mumps = (_work("trials", folder / name) for name in ("alone", "mumps"))
    return [
        _row("16 trials on the jets' full model", ours, LAST_RELEASE, theirs, _agreement(ours, theirs)),
        _row("the same, one by one", alone, "kept MUMPS factors", mumps),
    ]


def _fit(folder: Path, case: str, *settings: str) -> list[Row]:
    """With the default settings, but for the verdict, which the release lacks."""
    source = checked_out(LAST_RELEASE, folder)
    for version in (None, source):
        warm_caches(folder, case, version)
    theirs, _ = spod("fit", case, "-o", fresh(folder / f"{case}-last"), *settings, ranks=2, source=source)
    ours, megabytes = spod("fit", case, "-o", fresh(folder / case), *settings, NO_VERDICT, ranks=2)
    return [Row(f"`spod fit {case}`, 2 ranks", ours, LAST_RELEASE, theirs, megabytes)]


def fit_step(folder: Path) -> list[Row]:
    return _fit(folder, "step")


def fit_cylinder(folder: Path) -> list[Row]:
    """On the release's mesh."""
    return _fit(folder, "cylinder", "--set=mesh.size=none")


def reduced_loops(folder: Path) -> list[Row]:
    """Both versions run the model and the train that the release wrote in `fit_step`."""
    sources = None, checked_out(LAST_RELEASE, folder)
    ours, theirs = (_work("reduced_loops", folder / "step-last", source) for source in sources)
    return [
        _row("64 closed loops of a 48-mode model under a train", ours, LAST_RELEASE, theirs, _agreement(ours, theirs))
    ]


def _suite(folder: Path, work: str, *parts: str) -> list[Row]:
    command = sys.executable, Path(__file__).parents[1] / "suite/run.py", *parts, "-o", fresh(folder / "suite")
    seconds, megabytes = measured(*command, ranks=2)
    return [Row(f"{work}, with verdicts, 2 ranks", seconds, megabytes=megabytes)]


def quick_suite(folder: Path) -> list[Row]:
    return _suite(folder, "the suite's quick part", "quick")


def whole_suite(folder: Path) -> list[Row]:
    return _suite(folder, "the suite")
