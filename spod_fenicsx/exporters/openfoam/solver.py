"""A running OpenFOAM solver as a plant: after each time step it gives the readings, and waits for a control.

OpenFOAM's function object externalCoupled removes its lock file, waits for that to return, and then reads the
velocities of each patch from a file. It looks for the lock only once a second, which would take far longer than a time
step. But it also accepts the lock with the suffix .gz. So that one always stays, and the velocities go through named
pipes, on which the solver waits instead.
"""

import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.exporters.openfoam.names import EXCHANGE, FUNCTIONS, patch_name
from spod_fenicsx.exporters.openfoam.patches import Velocities, actuated_groups
from spod_fenicsx.exporters.openfoam.sensors import Readings
from spod_fenicsx.exporters.wiring import Entry
from spod_fenicsx.ownership import mark_series, require_ours

_POLL_SECONDS = 1e-3
_CURE = "Install OpenFOAM, and load its environment."


def time_step(case: Path) -> float:
    """deltaT of the case's controlDict, which may hold macros that only OpenFOAM can expand."""
    command = ["foamDictionary", "-entry", "deltaT", "-value", "system/controlDict"]
    if not (case / command[-1]).is_file():
        raise InputError(f"{case.absolute()} has no {command[-1]}. Run this in the folder of an OpenFOAM case.")
    try:
        done = subprocess.run(command, cwd=case, capture_output=True, text=True, errors="replace")
        return float(done.stdout.strip().rpartition("\n")[2])  # warnings come first
    except OSError as error:
        raise InputError(f"foamDictionary could not be started: {error.strerror}. {_CURE}") from None
    except ValueError:
        raise InputError(f"OpenFOAM could not read deltaT. Correct {command[-1]}.\n{done.stderr[-500:]}") from None


def run_solver(wiring: Entry, case: Path, command: Sequence[str], control: Callable[[float, Array], Array]) -> None:
    """Run `command` in `case` to its end. `control(t, readings)` gives u for the time step that begins at t."""
    exchange = case / EXCHANGE
    with ExitStack() as cleanup:
        pipes = _prepare(exchange, wiring, cleanup)
        try:
            solver = cleanup.enter_context(subprocess.Popen(command, cwd=case))
        except OSError as error:
            raise InputError(f"'{command[0]}' could not be started: {error.strerror}. {_CURE}") from None
        cleanup.callback(solver.terminate)
        velocities = None
        for _ in _pauses(solver, exchange / "OpenFOAM.lock"):
            if velocities is None:
                velocities = Velocities(wiring, exchange)
                readings = Readings(wiring, case, velocities.depth, cleanup)
            for name, rows in velocities.at(control(*readings.latest())).items():
                _send(solver, pipes[name], rows)
    if solver.returncode:
        raise NumericalError(f"'{command[0]}' failed with exit code {solver.returncode}. See its output.")
    if velocities is None:
        raise InputError(
            f"'{command[0]}' ended without asking for a control. In system/controlDict, include {FUNCTIONS} in "
            "functions, and let endTime lie after the start."
        )


def _prepare(exchange: Path, wiring: Entry, cleanup: ExitStack) -> dict[str, int]:
    """Make the folder with its locks, and return the open pipe of each group."""
    require_ours([exchange])
    shutil.rmtree(exchange, ignore_errors=True)  # of a run that was killed
    exchange.mkdir()
    cleanup.callback(shutil.rmtree, exchange, ignore_errors=True)
    mark_series(exchange)
    for name in ("OpenFOAM.lock", "OpenFOAM.lock.gz"):
        (exchange / name).touch()
    pipes = {}
    for name in map(patch_name, actuated_groups(wiring)):
        (exchange / name).mkdir()
        os.mkfifo(exchange / name / "U.in")
        # Open for reading too, so that the pipe keeps its data while OpenFOAM opens and closes it more than once.
        pipes[name] = os.open(exchange / name / "U.in", os.O_RDWR | os.O_NONBLOCK)
        cleanup.callback(os.close, pipes[name])
    return pipes


def _pauses(solver: subprocess.Popen[bytes], lock: Path) -> Iterator[None]:
    """Once each time that the solver asks for a control, until it has ended."""
    while solver.poll() is None:
        if lock.exists():
            time.sleep(_POLL_SECONDS)
        else:
            lock.touch()
            yield


def _send(solver: subprocess.Popen[bytes], pipe: int, rows: Array) -> None:
    """A long table does not fit into the pipe at once, and a solver that has died will not take the rest."""
    rest = "".join(f"{x!r} {y!r} {z!r}\n" for x, y, z in rows.tolist()).encode()
    while rest and solver.poll() is None:
        try:
            rest = rest[os.write(pipe, rest) :]
        except BlockingIOError:
            time.sleep(_POLL_SECONDS)
