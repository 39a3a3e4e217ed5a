"""We change or delete only what we wrote, and know it by how it begins."""

import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

from spod_fenicsx.errors import InputError

MARK = "Written by spod_fenicsx"
MARK_FILE = ".spod_fenicsx"

_HEAD_BYTES = 600
# How our files begin, in every release. The mark stands in comments, in a PNG's text and in a MAT header.
_OPENINGS = (
    b'{\n "format_version": ',
    b"# The resolved case of this run folder.",
    b"t,running_cost,",
    b'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n<meta name="viewport" '
    b'content="width=device-width, initial-scale=1">\n<title>Feedback control: ',
)
_ARCHIVE = re.compile(rb"PK\x03\x04.{26}format_version\.npy", re.DOTALL)


def is_ours(path: Path) -> bool:
    """Also for a file of ours that was cut short. An empty or zeroed one holds nothing to lose."""
    if path.is_dir():
        return (path / MARK_FILE).exists()
    try:
        with path.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
        if not head.strip(b"\0"):
            return not any(path.read_bytes())
    except OSError:
        return False
    if head.startswith(b"PK"):
        return bool(_ARCHIVE.match(head)) or (len(head) < 48 and not zipfile.is_zipfile(path))
    head = head.lstrip()
    return MARK.encode() in head or any(head.startswith(known) or known.startswith(head) for known in _OPENINGS)


def is_our_series(path: Path) -> bool:
    """Of an XDMF series, the .h5 file is ours if the .xdmf file that refers to it is."""
    owner = path.with_suffix(".xdmf") if path.suffix == ".h5" else path
    return owner.exists() and is_ours(owner)


def mark_series(path: Path) -> None:
    """Mark a VTX folder or an XDMF file, which DOLFINx has written for us."""
    if path.is_dir():
        (path / MARK_FILE).write_text(f"{MARK}\n")
    elif path.suffix == ".xdmf" and not is_ours(path):
        declaration, _, rest = path.read_text().partition("\n")
        path.write_text(f"{declaration}\n<!-- {MARK} -->\n{rest}")


def require_ours(paths: Iterable[Path]) -> None:
    """Refuse, before anything is written, if any of these paths holds something that we did not write."""
    refuse_foreign([path for path in paths if path.exists() and not is_ours(path)])


def require_picture(path: Path, flag: str = "--output") -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"The picture is a PNG. Give {flag} a name that ends in .png, not {path}.")
    require_ours([path])


def refuse_foreign(paths: list[Path]) -> None:
    if paths:
        listed = ", ".join(map(str, paths[:5])) + (f" and {len(paths) - 5} more" if len(paths) > 5 else "")
        raise InputError(
            f"spod_fenicsx did not write {listed}, and would overwrite or delete what is there. "
            "Choose another output path, or move that away."
        )
