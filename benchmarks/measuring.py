"""Timers, and the row of the table that each benchmark returns."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

BIN = Path(sys.executable).parent
RELEASE, LAST_RELEASE = "f179e73", "678261d"
NO_VERDICT = "--set=evaluation.verdict=false"


@dataclass(frozen=True)
class Row:
    """Seconds for us and for the baseline, and the peak memory of one process."""

    work: str
    ours: float
    against: str = ""
    baseline: float | None = None
    megabytes: float | None = None
    note: str = ""


def timed[R](call: Callable[[], R]) -> tuple[float, R]:
    started = time.perf_counter()
    result = call()
    return time.perf_counter() - started, result


def in_turns(calls: Sequence[Callable[[], object]], rounds: int, repeats: int = 1) -> list[np.ndarray]:
    """The seconds of every call of each function. They take turns, so that a slow spell of the machine hits all."""
    seconds: list[list[float]] = [[] for _ in calls]
    for call in calls:
        call()
    for _ in range(rounds):
        for call, record in zip(calls, seconds, strict=True):
            record += [timed(call)[0] for _ in range(repeats)]
    return [np.array(record) for record in seconds]


def spod(*arguments: object, ranks: int = 1, source: Path | None = None) -> tuple[float, float]:
    """The seconds of a command, and the peak megabytes of its largest process. `source` holds another version."""
    return measured(BIN / "spod", *arguments, ranks=ranks, source=source)


def measured(*command: object, ranks: int = 1, source: Path | None = None) -> tuple[float, float]:
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    started = time.perf_counter()
    process = subprocess.Popen([*map(str, [*launcher, *command])], stdout=sys.stderr, env=_environment(source))
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(map(str, command))} failed.")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def script(name: str, *arguments: object, source: Path | None = None) -> str:
    """What a script of this folder prints, in a process of its own."""
    command = [sys.executable, Path(__file__).with_name(name), *arguments]
    return subprocess.check_output([*map(str, command)], env=_environment(source), text=True)


def _environment(source: Path | None) -> dict[str, str]:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI_", "HYDRA_"))}
    return environment | ({"PYTHONPATH": str(source.resolve())} if source else {})


def fresh(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def checked_out(commit: str, folder: Path) -> Path:
    """A folder that holds the package as it was then."""
    source = (folder / commit).resolve()
    if not (source / "spod_fenicsx").exists():
        source.mkdir(exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit, "spod_fenicsx"], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    return source


def warm_caches(folder: Path, case: str, source: Path | None = None) -> None:
    small = ["--set=time.steps=4", "--set=time.end=1", "--set=sampling.count=2"]
    spod("snapshots", case, "-o", fresh(folder / "warm-up"), *small, source=source)


def stored_optima(folder: Path) -> list[dict[str, np.ndarray]]:
    entries = ("mu", "cost", "seconds", "iterations", "controls")
    return [{name: np.load(path)[name] for name in entries} for path in sorted(folder.glob("snapshots/train-*.npz"))]
