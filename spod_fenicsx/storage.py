"""Versioned files that appear whole or not at all."""

import io
import json
import math
import os
import struct
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError

FORMAT_VERSION = 3
PARTIAL_SUFFIX = ".partial"
_CHUNK_BYTES = 2**24

type PathLike = str | os.PathLike[str]


class DamagedFileError(InputError):
    """A stored file is truncated or otherwise unreadable."""


@contextmanager
def atomic_file(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a stream whose content takes the place of `path` only once it is complete and on disk."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(target, error) from error


def cannot_write(path: PathLike, error: OSError) -> InputError:
    """The message for a full disk or a folder that is not writable."""
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. Free some space or choose a writable folder, "
        "then repeat the command; finished work is kept."
    )


def is_there(path: Path) -> bool:
    """Whether a file exists, also one that another node has just written.

    NFS caches "not found" until it sees the folder change, and opening the folder makes it look (nfs(5)).
    """
    if not path.exists():
        with suppress(OSError):
            os.scandir(path.parent).close()
    return path.exists()


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as stream:
        stream.write(text.encode())


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    """Write strict JSON (no NaN or infinity) with the format version."""
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, allow_nan=False))


def read_json(path: PathLike) -> dict[str, Any]:
    try:
        content = json.loads(Path(path).read_bytes())
        version = int(content["format_version"])
    except OSError as error:
        raise _cannot_read(path, error) from error
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path) from error
    check_version(path, version)
    return content


def write_arrays(path: PathLike, kind: str, arrays: Mapping[str, Any]) -> None:
    """Write an `.npz` file that `numpy.load` opens without pickle, marked with its kind and format version."""
    with atomic_file(path) as stream:
        np.savez(stream, allow_pickle=False, format_version=FORMAT_VERSION, kind=kind, **arrays)


@contextmanager
def arrays_with_gap(
    path: PathLike, kind: str, arrays: Mapping[str, Any], name: str, shape: tuple[int, ...]
) -> Iterator[tuple[str, int]]:
    """`write_arrays` with one more entry of doubles, which others write into the yielded file at the yielded byte."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    entry = zipfile.ZipInfo(f"{name}.npy")
    entry.file_size = entry.compress_size = header.tell() + 8 * math.prod(shape)
    with atomic_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for key, value in {"format_version": FORMAT_VERSION, "kind": kind, **arrays}.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
        entry.header_offset, entry.CRC = stream.tell(), 0
        start = entry.header_offset + stream.write(entry.FileHeader(zip64=True))
        stream.write(header.getvalue())
        stream.flush()
        os.posix_fallocate(stream.fileno(), start, entry.file_size)
        yield stream.name, stream.tell()
        with Path(stream.name).open("rb") as written:
            written.seek(start)
            while chunk := written.read(_CHUNK_BYTES):
                entry.CRC = zlib.crc32(chunk, entry.CRC)
        stream.seek(entry.header_offset)
        stream.write(entry.FileHeader(zip64=True))
        archive.filelist.append(entry)
        archive.start_dir = start + entry.file_size


def offset_of(path: PathLike, name: str) -> tuple[int, tuple[int, ...]] | None:
    """The byte at which an entry's numbers begin, and its shape; None unless they are plain doubles, row by row."""
    with zipfile.ZipFile(path) as archive, Path(path).open("rb") as stream:
        entry = archive.getinfo(f"{name}.npy")
        if entry.compress_type != zipfile.ZIP_STORED:
            return None
        stream.seek(entry.header_offset + 26)  # the lengths of the name and of the extra field, which come next
        stream.seek(sum(struct.unpack("<HH", stream.read(4))), os.SEEK_CUR)
        np.lib.format.read_magic(stream)
        shape, by_columns, kind = np.lib.format.read_array_header_1_0(stream)
        return None if by_columns or kind != "<f8" else (stream.tell(), shape)


class StoredArrays(dict[str, Array]):
    """The content of an `.npz` file; asking for an entry that it lacks is reported as damage."""

    def __init__(self, path: PathLike, arrays: Mapping[str, Array]) -> None:
        super().__init__(arrays)
        self.path = path

    def __missing__(self, name: str) -> Array:
        raise DamagedFileError(f"{self.path} lacks the entry '{name}'. Restore the file or compute it again.")

    def section(self, prefix: str) -> "StoredArrays":
        """The entries whose names start with `prefix`, without it."""
        entries = {name.removeprefix(prefix): value for name, value in self.items() if name.startswith(prefix)}
        return StoredArrays(self.path, entries)


def read_arrays(path: PathLike, kind: str, without: str = "") -> StoredArrays:
    """Read a file of `write_arrays`; the archive's checksums expose truncation and bit rot.

    The entry `without` is checked, but not kept.
    """
    try:
        is_there(Path(path))
        with Path(path).open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            arrays = StoredArrays(path, {name: archive[name] for name in archive if name != without})
            if without in archive and archive.zip is not None:
                with archive.zip.open(f"{without}.npy") as member:
                    while member.read(_CHUNK_BYTES):
                        pass
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise _cannot_read(path, error) from error
    except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error) as error:
        raise _damaged(path) from error
    if "format_version" not in arrays:
        raise InputError(f"{path} has no format version, so spod_fenicsx did not write it. Pass a {kind} file.")
    check_version(path, int(arrays["format_version"]))
    if str(arrays["kind"]) != kind:
        raise InputError(f"{path} holds a {arrays['kind']}, not a {kind}. Pass a {kind} file.")
    return arrays


def check_version(path: PathLike, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade spod_fenicsx."
        )


def _cannot_read(path: PathLike, error: OSError) -> InputError:
    return InputError(f"Cannot read {path}: {error.strerror}. Check the path.")


def _damaged(path: PathLike) -> DamagedFileError:
    return DamagedFileError(f"{path} is truncated, damaged or of another format. Restore the file or compute it again.")
