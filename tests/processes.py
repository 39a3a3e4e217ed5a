"""Run real programs, alone or under mpirun, from the environment that runs the tests."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# A parent that has started MPI leaves variables behind that would confuse a child's own start.
_MPI_PREFIXES = ("PMI_", "PMIX_", "HYDRA_", "OMPI_")


def tool(name):
    return shutil.which(name, path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def command_line(arguments, ranks=1):
    launcher = [tool("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, *map(str, arguments)]


def environment(**extra):
    return {name: value for name, value in os.environ.items() if not name.startswith(_MPI_PREFIXES)} | extra


def execute(*arguments, ranks=1, expect=0, timeout=600, cwd=None, env=None):
    """Run to the end, and require the exit code `expect`. The timeout turns a hang into a failure."""
    done = subprocess.run(
        command_line(arguments, ranks),
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
        env=environment(**(env or {})),
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == expect, done.stdout + done.stderr
    return done


def python(*arguments, **options):
    return execute(sys.executable, *arguments, **options)


def spod(*arguments, **options):
    return execute(tool("spod"), *arguments, **options)
