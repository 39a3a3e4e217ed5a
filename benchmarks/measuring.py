"""Timers, and the row of the table that each benchmark returns."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

BIN = Path(sys.executable).parent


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
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI_", "HYDRA_"))}
    environment |= {"PYTHONPATH": str(source)} if source else {}
    started = time.perf_counter()
    process = subprocess.Popen([*map(str, [*launcher, BIN / "spod", *arguments])], stdout=sys.stderr, env=environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"spod {arguments[0]} failed.")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def stored_optima(folder: Path) -> list[dict[str, np.ndarray]]:
    entries = ("mu", "cost", "seconds", "iterations", "controls")
    return [{name: np.load(path)[name] for name in entries} for path in sorted(folder.glob("snapshots/train-*.npz"))]
