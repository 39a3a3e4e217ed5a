"""The run folder: where things are, who may write, and which stored results still hold."""

import errno
import fcntl
import hashlib
import json
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from pydantic import BaseModel

from spod_fenicsx.case import Case, dump_case
from spod_fenicsx.errors import InputError
from spod_fenicsx.storage import PARTIAL_SUFFIX, DamagedFileError, PathLike, cannot_write, write_text

logger = logging.getLogger(__name__)

_CASE_HEADER = "# The resolved case of this run folder. Every run rewrites it.\n"


def key_of(*parts: Any) -> str:
    """A short digest of everything that a stored result depends on.

    Case keys at their defaults are left out, so that a key which a later release adds outdates nothing.
    """

    def plain(part: Any) -> Any:
        if isinstance(part, BaseModel):
            return part.model_dump(exclude_defaults=True)
        return (np.asarray(part) + 0.0).tolist()

    return hashlib.sha256(json.dumps(parts, default=plain, sort_keys=True).encode()).hexdigest()[:12]


def intact[T](path: Path, read: Callable[[Path], T]) -> T | None:
    """What `read` makes of the file, or None if it is missing or damaged and so has to be computed."""
    if not path.exists():
        return None
    try:
        return read(path)
    except DamagedFileError:
        logger.warning("%s is truncated or damaged; computing it again.", path)
        return None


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
        self.scratch = root / ".work"
        self._lock: IO[str] | None = None

    def controller(self, name: str) -> Path:
        return self.controllers / f"{name}.npz"

    def acquire(self, case: Case) -> None:
        """Take the folder for this process. The system drops the lock when the process dies, however it dies."""
        if self.case.exists() and not self.case.read_bytes().startswith(_CASE_HEADER.encode()):
            raise InputError(f"{self.case} is not from a run, and would be overwritten. Choose another output folder.")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / ".lock").open("a")
        except OSError as error:
            raise cannot_write(self.path, error) from error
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
            for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink()
        for leftover in self.fields.glob(f".*{PARTIAL_SUFFIX}"):
            shutil.rmtree(leftover, ignore_errors=True)
        text = _CASE_HEADER + dump_case(case)
        if not self.case.exists() or self.case.read_bytes() != text.encode():
            write_text(self.case, text)

    def release(self) -> None:
        if self._lock is not None:
            shutil.rmtree(self.scratch, ignore_errors=True)
            self._lock.close()
            self._lock = None
