"""Text as people save and type it: encodings and near misses."""

import codecs
import difflib
import gzip
import re
import reprlib
import zlib
from collections.abc import Iterable
from pathlib import Path

from spod_fenicsx.errors import InputError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
GZIP_MARK = b"\x1f\x8b"
_CHUNK = 2**20
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")

brief = reprlib.Repr(maxstring=120, maxother=120).repr  # users' values in messages


def read_text(path: Path, max_megabytes: int) -> str:
    """The content of a text file in UTF-8, UTF-16, UTF-32 or Windows-1252, perhaps gzipped, with plain line ends."""
    limit = max_megabytes * 10**6
    data = _read_bytes(path, limit + 1)
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {max_megabytes} MB. Check that it is the right file.")
    try:
        text = _decode(data).replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    except UnicodeDecodeError:
        text = None
    if text is None or _CONTROL_CHARACTER.search(text):
        raise InputError(f"{path} is not plain text, or is damaged. Save it as text in UTF-8.")
    return re.sub(r"\r+\n?", "\n", text)


def opening(path: Path) -> str:
    """The start of any file as text, good enough to tell its format by ASCII words."""
    data = _read_bytes(path, 2**16).replace(b"\0", b"")
    return data.decode("ascii", errors="ignore").replace("\r", "\n")


def _read_bytes(path: Path, most: int) -> bytes:
    """Up to `most` bytes, in pieces: one read would first reserve them all."""
    data = bytearray()
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MARK) else file
            while piece := stream.read(min(_CHUNK, most - len(data))):
                data += piece
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Pack it again.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return bytes(data)


def _decode(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return data.decode(encoding)
    if b"\0" in data:  # UTF-16 without a mark: every ASCII character has a zero byte on the same side
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page. A wrong guess can only spoil a path or a group name,
        # and that is then reported as not found.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def closest(word: str, choices: Iterable[str]) -> str | None:
    matches = difflib.get_close_matches(word.lower()[:100], list(choices), n=1)
    return matches[0] if matches else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice that `word` resembles, or else with all choices."""
    choices = list(choices)
    match = closest(word, choices)
    return f"Did you mean '{match}'?" if match else f"Choose from: {', '.join(choices)}."
