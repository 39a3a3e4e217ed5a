"""Compile forms safely when many processes share one cache."""

import fcntl
import os
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dolfinx import fem

from spod_fenicsx.errors import InputError
from spod_fenicsx.stack import MPI


def compile_form(form: Any, comm: MPI.Intracomm) -> Any:
    with exclusive_cache(comm) as options:
        return fem.form(form, jit_options=options)


@contextmanager
def exclusive_cache(comm: MPI.Intracomm) -> Iterator[dict[str, Any]]:
    """Hold the form cache for this communicator, and yield the JIT options that use it.

    FFCx's own lock gives up after ten seconds and outlives a killed process; this one does neither.
    """
    cache = comm.bcast(_cache_folder() if comm.rank == 0 else None)
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "lock").open("a") as lock:
        if comm.rank == 0:
            with suppress(OSError):  # a file system without locks leaves FFCx's own in charge
                fcntl.flock(lock, fcntl.LOCK_EX)
                _remove_unfinished(cache)
        try:
            yield {"cache_dir": cache, "cffi_extra_compile_args": ["-O2", "-g0"], "timeout": 300}
        except Exception as error:
            compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
            if shutil.which(compiler) is None:
                raise InputError(
                    f"DOLFINx needs the C compiler '{compiler}'. Install it: sudo apt-get install gcc libc6-dev"
                ) from error
            raise


def _cache_folder() -> Path:
    preferred = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spod_fenicsx"
    with suppress(OSError):
        preferred.mkdir(parents=True, exist_ok=True)
    if os.access(preferred, os.W_OK):
        return preferred
    return Path(tempfile.mkdtemp(prefix="spod_fenicsx-"))


def _remove_unfinished(cache: Path) -> None:
    for source in cache.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()
