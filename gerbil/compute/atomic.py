"""Writes that leave the old file whole until the new one is."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from gerbil.errors import GerbilError


def check_target(path: str | os.PathLike[str]) -> Path:
    """The file that `path` leads to. Only a trial shows whether its folder takes a new file."""
    refusal = f"Cannot write {os.fspath(path)!r}"
    try:
        target = Path(path).resolve()
        if not target.parent.is_dir() or (target.exists() and not target.is_file()):
            raise GerbilError(f"{refusal}. Name a file in a folder that exists.")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "the file is read-only")
        trial = _temporary_for(target)
        trial.touch()
        trial.unlink()
    except (OSError, RuntimeError) as error:  # the second is a loop of links
        cause = getattr(error, "strerror", None) or error
        raise GerbilError(f"{refusal}: {cause}. Choose another name or folder.") from None
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file to write, which takes the place of `path` if nothing goes wrong."""
    target = check_target(path)
    temporary = _temporary_for(target)
    try:
        temporary.touch()
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        if error.errno and str(error.filename or temporary) == str(temporary):
            raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from None
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _temporary_for(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(6)}.part{target.suffix}")
