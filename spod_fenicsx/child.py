"""Child processes that import nothing from the working directory, and end when their parent does.

Run as a program, this file is the child's launcher: child.py LIFELINE SCRIPT ARGUMENTS...
"""

import importlib.util
import os
import runpy
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def child_process(
    script: Path, *arguments: str, log: IO[bytes], folder: Path = Path("/"), descriptors: Sequence[int] = ()
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a script of this package in `folder`, with its errors in `log`, for no longer than the block lasts."""
    # The system closes our end of the pipe however we end, even by SIGKILL.
    theirs, ours = os.pipe()
    with os.fdopen(theirs, "rb"), os.fdopen(ours, "wb"):
        process = subprocess.Popen(
            [sys.executable, "-P", "-W", "ignore", __file__, str(theirs), script, *arguments],
            cwd=folder,
            pass_fds=[theirs, *descriptors],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=log,
        )
        try:
            yield process
        finally:
            process.kill()
            process.wait()


def logged_lines(log: IO[bytes]) -> list[str]:
    log.seek(0)
    return log.read().decode(errors="replace").strip().splitlines()


def _end_with_parent(lifeline: int) -> None:
    os.read(lifeline, 1)
    os._exit(1)


def _import_own_package() -> None:
    """The parent's copy, without putting its neighbours on the path: in a clone they are the user's files."""
    spec = importlib.util.spec_from_file_location("spod_fenicsx", Path(__file__).with_name("__init__.py"))
    assert spec is not None and spec.loader is not None
    package = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, args=(int(sys.argv[1]),), daemon=True).start()
    _import_own_package()
    sys.argv = sys.argv[2:]
    runpy.run_path(sys.argv[0], run_name="__main__")
