"""Sizes that a case may not exceed, and the memory they would take."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING

from spod_fenicsx.errors import InputError

if TYPE_CHECKING:
    from spod_fenicsx.case.schema import Case

_GB_PER_NUMBER = 8e-9
_TRAJECTORIES = 4  # held at once by the optimiser: accepted, trial and adjoint states, and a copy to store
_CONTROL_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By the controller's name in the list of memberships, which version 2 leaves empty: the file of its limit.
_MEMORY_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}

# key: (largest value, what fills the memory, how many numbers that holds)
SIZE_LIMITS: dict[str, tuple[int, str, Callable[[float], float]]] = {
    "time.steps": (10**6, "trajectories of 10,000 unknowns", lambda n: _TRAJECTORIES * 1e4 * n),
    "parameters.count": (1000, "a reduced model with that many parameters and 20 modes", lambda n: 20 * n**2),
    "sampling.count": (10**5, "snapshots of 10,000 unknowns and 100 steps", lambda n: 1e6 * n),
    "basis.size": (1000, "the reduced model", lambda n: n**3),
    "sensors.count": (1000, "the covariance of their readings", lambda n: n**2),
    "feedback.tt.samples": (10**5, "closed loops of 100 steps and 20 modes", lambda n: 2e3 * n),
    "feedback.tt.modes": (1000, "the reduced model", lambda n: n**3),
    "feedback.tt.nodes": (100, "fitting a tensor train of 20 modes and rank 30", lambda n: 18e3 * n + n**2),
    "feedback.tt.max_rank": (1000, "a tensor train of 20 modes and 6 nodes", lambda n: 120 * n**2),
}


def check_sizes(case: "Case") -> None:
    for key, (limit, what, numbers) in SIZE_LIMITS.items():
        value = attrgetter(key)(case)
        if value is not None and value > limit:
            raise InputError(
                f"{key} = {value:,} is past the limit of {limit:,}: {what} would need about "
                f"{_gigabytes(numbers(value) * _GB_PER_NUMBER)}. Lower it."
            )
    most_steps = SIZE_LIMITS["time.steps"][0]
    if _developing_steps(case) > most_steps:
        raise InputError(
            f"initial.develop = {case.initial.develop:g} takes {_developing_steps(case):.3g} steps of "
            f"time.end / time.steps, past the limit of {most_steps:,}. Lower it."
        )
    most_sensors = SIZE_LIMITS["sensors.count"][0]
    if len(case.sensors.points) > most_sensors:
        raise InputError(f"sensors.points lists more than the limit of {most_sensors:,} points. List fewer.")


def _developing_steps(case: "Case") -> float:
    return case.initial.develop * case.time.steps / case.time.end


def check_memory(case: "Case", dofs: int) -> None:
    """Refuse a case whose trajectories of `dofs` unknowns cannot fit in the memory of this machine."""
    if (case.sensors.count or 0) > dofs:
        raise InputError(f"sensors.count = {case.sensors.count:,} exceeds the {dofs:,} unknowns. Lower it.")
    available = machine_bytes() / 1e9
    runs = ("time.steps", case.time.steps, _TRAJECTORIES), ("initial.develop", round(_developing_steps(case)), 1)
    for key, steps, copies in runs:
        needed = copies * _GB_PER_NUMBER * dofs * (steps + 1)
        if needed > available:
            raise InputError(
                f"Trajectories of {dofs:,} unknowns and {steps:,} steps need {_gigabytes(needed)} "
                f"of memory, and there are {_gigabytes(available)}. Lower {key} or use a coarser mesh."
            )


def _gigabytes(amount: float) -> str:
    return f"{amount:,.0f} GB" if 100 <= amount < 1e9 else f"{amount:.3g} GB"


def machine_bytes() -> int:
    """The memory of the machine, or less under the limit of a container, a scheduler's job or `ulimit -v`."""
    import resource  # Windows has none, and reads cases and controllers all the same

    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        sizes.append(address_space)
    for path in _limit_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            sizes.append(int(path.read_text()))
    return min(sizes)


def _limit_files() -> Iterator[Path]:
    """Of this process's control group and all above it: Slurm limits the job, some levels above the task."""
    groups = dict.fromkeys(_MEMORY_LIMITS, "")
    with suppress(OSError, ValueError):
        for _, controllers, group in (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()):
            groups |= dict.fromkeys(controllers.split(","), group.lstrip("/"))
    for controller, name in _MEMORY_LIMITS.items():
        own = Path(groups[controller])
        yield from (_CONTROL_GROUPS / controller / group / name for group in (own, *own.parents))
