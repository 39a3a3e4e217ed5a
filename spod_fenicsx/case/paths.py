"""Where the files of a case are: built in, or relative to the case file."""

import os
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING

from spod_fenicsx.case.text import brief, suggest
from spod_fenicsx.errors import InputError

if TYPE_CHECKING:
    from spod_fenicsx.case.schema import Mesh

BUILTIN_FOLDER = Path(__file__).parent / "builtin"
BUILTIN_PREFIX = "builtin:"
PATH_KEYS = (("mesh", "file"), ("sampling", "table"), ("sampling", "controller"))


def builtin_names() -> list[str]:
    """The names of the built-in cases."""
    return sorted(path.stem for path in BUILTIN_FOLDER.glob("*.toml"))


def builtin_text(name: str) -> str:
    """The commented TOML of a built-in case."""
    if name.lower() not in builtin_names():
        raise InputError(f"There is no built-in case {brief(name)}. {suggest(name, builtin_names())}")
    return (BUILTIN_FOLDER / f"{name.lower()}.toml").read_text(encoding="utf-8")


def mesh_path(mesh: "Mesh") -> Path:
    """The existing file that `mesh.file` names."""
    if mesh.file.startswith(BUILTIN_PREFIX):
        name = mesh.file.removeprefix(BUILTIN_PREFIX)
        names = sorted(path.name for path in BUILTIN_FOLDER.iterdir() if path.suffix in (".geo", ".msh"))
        if name not in names:
            raise InputError(f"mesh.file: there is no built-in mesh {brief(name)}. {suggest(name, names)}")
        return BUILTIN_FOLDER / name
    if not is_file(mesh.file):
        raise InputError(f"mesh.file: there is no file {mesh.file}. Check the path, which starts at the case's folder.")
    return Path(mesh.file)


def is_file(path: str | Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises on long names and closed folders)


def absolute(text: str, folder: Path) -> str:
    """`text` as an absolute path. Windows separators and the other Unicode form of accents are tried too."""
    if text.lower().startswith(BUILTIN_PREFIX):
        return text.lower()
    if not text.strip() or any(unicodedata.category(character) == "Cc" for character in text):
        raise InputError(f"{brief(text)} is not a path. Name a file, with / between folders.")
    portable = text.strip().replace("\\", "/")
    spellings = (
        text,
        portable,
        unicodedata.normalize("NFC", portable),
        unicodedata.normalize("NFD", portable),
    )
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]  # noqa: PTH111 (never raises)
    found = next(filter(is_file, paths), paths[0])
    # The file itself may be a link to a name without the suffix that tells its format.
    return str(Path(os.path.realpath(found.parent), found.name))
