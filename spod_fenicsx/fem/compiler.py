"""Compile forms safely when many processes, on many nodes, share one cache.

FFCx works in a private folder. A finished library enters the cache by one rename, with its checksum in its name,
and is checked whenever it is taken out. So nothing relies on a lock, and a damaged entry is compiled again.
"""

import fcntl
import hashlib
import os
import shutil
import sysconfig
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any

from dolfinx import fem

from spod_fenicsx.errors import InputError
from spod_fenicsx.parallel import together
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import atomic_file


def compile_form(form: Any, comm: MPI.Intracomm) -> Any:
    shelf = form.signature()[:32] if hasattr(form, "signature") else "forms"
    with together(comm), exclusive_cache(comm, shelf) as options:
        return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


@contextmanager
def exclusive_cache(comm: MPI.Intracomm, shelf: str = "expressions") -> Iterator[dict[str, Any]]:
    """Yield JIT options for a private folder that holds the libraries on one shelf of the cache, and keep new ones."""
    shared = _cache_folder() / shelf
    with ExitStack() as stack:
        # The lock only saves work. Ranks that share a mesh take none, since they wait for each other in the block.
        with suppress(OSError):
            shared.mkdir(exist_ok=True)
            if comm.size == 1:
                fcntl.flock(stack.enter_context((shared / "lock").open("a")), fcntl.LOCK_EX)
        scratch = TemporaryDirectory(prefix="spod_fenicsx-", dir=_scratch_folder(), ignore_cleanup_errors=True)
        private = Path(stack.enter_context(scratch))
        # A cache that cannot be written, as in a container's image, can still be read.
        shelves = {shared, *(folder / shelf for folder in _preferred_cache())}
        known = {name for source in shelves for name in _fetch(source, private)}
        try:
            yield {"cache_dir": private, "cffi_extra_compile_args": ["-O2", "-g0"]}
        except Exception as error:
            compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
            if shutil.which(compiler) is None:
                raise InputError(
                    f"DOLFINx needs the C compiler '{compiler}'. Install it: sudo apt-get install gcc libc6-dev"
                ) from error
            raise
        _publish(private, shared, known)


def _fetch(shared: Path, private: Path) -> set[str]:
    """Copy the sound libraries, each with the two files by which FFCx knows a finished one. Returns their names."""
    names = set()
    for library in shared.glob("*.so"):
        with suppress(OSError):
            content, name = library.read_bytes(), library.name.partition(".")[0]
            if library.name != _entry(name, content):
                library.unlink()
                continue
            (private / f"{name}.so").write_bytes(content)
            (private / f"{name}.c.cached").touch()
            (private / f"{name}.c").touch()
            names.add(name)
    return names


def _publish(private: Path, shared: Path, known: set[str]) -> None:
    for library in private.glob("*.so"):
        if (name := library.name.partition(".")[0]) not in known:
            content = library.read_bytes()
            with suppress(InputError), atomic_file(shared / _entry(name, content)) as stream:  # a full cache only slows
                stream.write(content)


def _entry(name: str, content: bytes) -> str:
    return f"{name}.{hashlib.sha256(content).hexdigest()[:16]}.so"


def _preferred_cache() -> Iterator[Path]:
    with suppress(RuntimeError):  # a user without a name has no home either
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "spod_fenicsx" / "forms"


def _cache_folder() -> Path:
    """Where new libraries go."""
    for preferred in _preferred_cache():
        with suppress(OSError):
            preferred.mkdir(parents=True, exist_ok=True)
            if os.access(preferred, os.W_OK):
                return preferred
    return Path(_passing_cache().name)


@cache
def _passing_cache() -> TemporaryDirectory[str]:
    """Removed as the process ends."""
    return TemporaryDirectory(prefix="spod_fenicsx-", ignore_cleanup_errors=True)


def _scratch_folder() -> Path:
    """Libraries must load from there, which some clusters forbid in /tmp."""
    forbidden = os.statvfs(gettempdir()).f_flag & getattr(os, "ST_NOEXEC", 0)
    return _cache_folder() if forbidden else Path(gettempdir())
