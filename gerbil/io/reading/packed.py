"""Compressed files, unpacked only as far as memory could hold their table."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from gerbil.compute import limits
from gerbil.errors import GerbilError
from gerbil.io.reading.parts import chosen

SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# A password or an unknown method gives a RuntimeError.
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_NOT_DATA = re.compile(r"\.|~\$|read_?me|licen[cs]e", re.IGNORECASE)
_CHUNK = 2**22  # bytes that are unpacked between checks of memory
BYTES_A_BYTE = 4.0  # of memory, while what was unpacked is read
_REMEDY = "Unpack the file, and keep only the rows and columns that you need."


def opener_for(start: bytes) -> Callable[..., Any] | None:
    """What opens a file that starts with these bytes, if it is compressed."""
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)


def unpack(path: Path, target: IO[bytes]) -> None:
    """A file that is not compressed is copied, since some browsers unpack what they download."""
    with path.open("rb") as file:
        opener = opener_for(file.read(8)) or open
    with _refusing_damage(), opener(path, "rb") as source:
        _copy(source, target)


@contextlib.contextmanager
def unpacked(
    path: Path, sheet: str | int | None, readable: Collection[str]
) -> Iterator[tuple[Path, str | int | None]]:
    """A temporary copy of the file inside, and the sheet option if it is still to be used."""
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix.lower() == ".zip":
            with _refusing_damage(), zipfile.ZipFile(path) as archive:
                inner, sheet = _from_zip(archive, Path(folder), sheet, readable)
        else:
            inner = Path(folder, "table" + Path(path.stem).suffix)
            with inner.open("wb") as target:
                unpack(path, target)
        yield inner, sheet


def _from_zip(
    archive: zipfile.ZipFile, folder: Path, sheet: str | int | None, readable: Collection[str]
) -> tuple[Path, str | int | None]:
    files = {name: PurePosixPath(name) for name in archive.namelist() if not name.endswith("/")}
    names = [name for name, file in files.items() if not _NOT_DATA.match(file.name)]
    if len(names) > 1:
        names = [name for name in names if files[name].suffix.lower() in readable or name == sheet]
    if not names:
        raise GerbilError("It holds no file of a kind that can be read. Unpack it, and look.")
    name = names[0]
    if len(names) > 1 or sheet == name:
        name, sheet = names[chosen(names, sheet, "file")], None
    # The copy's name is ours, so that a member cannot choose where it is written.
    inner = folder / f"table{re.sub(r'[^.a-z0-9]', '', files[name].suffix.lower())[:12]}"
    copies = {name: inner}
    if (catalog := str(files[name].with_suffix(".sas7bcat"))) in files:
        copies[catalog] = inner.with_suffix(".sas7bcat")
    for member, copy in copies.items():
        limits.check_memory(BYTES_A_BYTE * archive.getinfo(member).file_size, _REMEDY)
        with archive.open(member) as source, copy.open("wb") as target:
            _copy(source, target)
    return inner, sheet


def _copy(source: IO[bytes], target: IO[bytes]) -> None:
    size = 0
    while chunk := source.read(_CHUNK):
        size += len(chunk)
        limits.check_memory(BYTES_A_BYTE * size, _REMEDY)
        target.write(chunk)


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise GerbilError(
            f"It cannot be unpacked ({error}). Get another copy, or unpack it yourself."
        ) from None
