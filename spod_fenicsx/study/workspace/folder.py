"""The run folder: where things are, which of them are ours, and who may write."""

import errno
import fcntl
import json
import logging
import os
import shutil
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO
from weakref import WeakValueDictionary

from spod_fenicsx.case import Case, dump_case
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.registry import CONTROLLERS
from spod_fenicsx.ownership import is_our_series, is_ours, mark_series, refuse_foreign
from spod_fenicsx.storage import (
    FORMAT_VERSION,
    PARTIAL_SUFFIX,
    DamagedFileError,
    PathLike,
    cannot_write,
    is_there,
    read_arrays,
    read_json,
    write_json,
    write_text,
)

logger = logging.getLogger(__name__)

SERIES = ("uncontrolled", "best")
_CASE_HEADER = "# The resolved case of this run folder. Every run rewrites it.\n"
# Who holds each lock file in this process, by the process, the thread, and the file's device and inode.
_HOLDERS: "WeakValueDictionary[tuple[int, ...], RunFolder]" = WeakValueDictionary()


def intact[T](path: Path, read: Callable[[Path], T]) -> T | None:
    """What `read` makes of the file, or None if it is missing or damaged and so has to be computed."""
    if not is_there(path):
        return None
    try:
        return read(path)
    except DamagedFileError:
        logger.warning("%s is truncated or damaged; computing it again.", path)
        return None


def _from_a_study(path: Path) -> bool:
    """A controller that a user designed has no key. One that is too damaged to tell is judged by its beginning."""
    try:
        return "key" in json.loads(str(read_arrays(path, "controller")["info"]))
    except InputError:
        return True


class RunFolder:
    def __init__(self, path: PathLike) -> None:
        self.path = root = Path(path)
        self.case, self.model = root / "case.toml", root / "model.npz"
        self.snapshots, self.controllers, self.evaluation = (
            root / "snapshots",
            root / "controllers",
            root / "evaluation",
        )
        self.selection, self.pictures = self.controllers / "selection.json", self.evaluation / "pictures.npz"
        self.results, self.report, self.fields = root / "results.json", root / "report.html", root / "fields"
        self.scratch, self._aliases = root / ".spod-work", root / ".spod-keys.json"
        self._series = [self.fields / f"{name}{suffix}" for name in SERIES for suffix in (".bp", ".xdmf", ".h5")]
        self._had_unmarked_series = False
        self._lock: IO[str] | None = None
        self._taken_over = False

    def controller(self, name: str) -> Path:
        return self.controllers / f"{name}.npz"

    def acquire(self, case: Case) -> None:
        """Take the folder for this process. The system drops the lock when the process dies, however it dies.

        An earlier holder in this thread, such as the last run of a notebook's cell, gives way.
        """
        refuse_foreign(self._foreign(case))
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / ".lock").open("a")
        except OSError as error:
            raise cannot_write(self.path, error) from error
        file = os.fstat(self._lock.fileno())
        identity = os.getpid(), threading.get_ident(), file.st_dev, file.st_ino
        if (earlier := _HOLDERS.get(identity)) is not None and earlier._lock is not None:
            earlier._taken_over = True
            earlier.release()
        _HOLDERS[identity] = self
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                self._lock.close()
                self._lock = None
                raise InputError(f"Another run is using {self.path}. Wait for it, or choose another folder.") from None
            logger.warning("The file system of %s has no locks: do not start a second run there.", self.path)
        shutil.rmtree(self.scratch, ignore_errors=True)
        for folder in (self.path, self.snapshots, self.controllers, self.evaluation):
            for leftover in folder.glob(f".*.{'[0-9a-f]' * 8}{PARTIAL_SUFFIX}"):
                leftover.unlink()
        for leftover in self.fields.glob(f".spod-*{PARTIAL_SUFFIX}"):
            shutil.rmtree(leftover, ignore_errors=True)
        if self._had_unmarked_series:
            for path in self.own_series():
                mark_series(path)
        text = _CASE_HEADER + dump_case(case.model_copy(update={"format_version": FORMAT_VERSION}))
        if not self.case.exists() or self.case.read_bytes() != text.encode():
            write_text(self.case, text)

    def first_key(self, shared: str, key: str) -> str:
        """Of all keys that have come here with `shared`, the first. Losing the record only loses reuse."""
        record = intact(self._aliases, read_json) or {}
        if not isinstance(record.get(shared), str):
            write_json(self._aliases, record := record | {shared: key})
        return str(record[shared])

    def require_held(self) -> None:
        if self._taken_over:
            raise InputError(f"A newer Study has taken over {self.path}. Use that one, or create this one again.")

    def own_series(self) -> list[Path]:
        """The fields that an earlier run has written. Format 1 did not mark them, but its case asked for them."""
        present = [path for path in self._series if path.exists()]
        return present if self._had_unmarked_series else [path for path in present if is_our_series(path)]

    def _foreign(self, case: Case) -> list[Path]:
        """What a run would overwrite or delete, and no run has written. Other files are never touched."""
        controllers = [self.controller(name) for name in (*CONTROLLERS, "best")]
        named = [self.case, self.model, self.selection, self.pictures, self.results, self.report, *controllers]
        present = [path for path in named if path.exists()]
        series = [path for path in self._series if path.exists() and case.output.fields != "none"]
        if not (self.case.is_file() and is_ours(self.case)):
            return present + series
        stored = self.case.read_text(errors="replace")
        self._had_unmarked_series = "\nformat_version = 1\n" in stored and '\nfields = "none"' not in stored
        saved_by_hand = [path for path in controllers if path in present and not _from_a_study(path)]
        return [path for path in present if path.is_dir() or not is_ours(path) or path in saved_by_hand] + [
            path for path in series if path not in self.own_series()
        ]

    def release(self) -> None:
        if self._lock is not None:
            shutil.rmtree(self.scratch, ignore_errors=True)
            self._lock.close()
            self._lock = None
