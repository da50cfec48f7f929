"""A folder in which a cluster's workers each write their partitions."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from typing import Any

from gerbil.errors import GerbilError, optional


@contextlib.contextmanager
def written_by_workers(path: str | os.PathLike[str], parts: int) -> Iterator[tuple[Any, str]]:
    """An fsspec file system and a folder, which is named once whole: a part would pass for all."""
    files, folder = optional("fsspec", "dask").core.url_to_fs(os.fspath(path))
    folder = folder.rstrip("/")
    if files.exists(folder) and (not files.isdir(folder) or files.ls(folder)):
        raise GerbilError(f"{os.fspath(path)!r} is taken. Name a new folder, or delete that one.")
    files.makedirs(partial := f"{folder}.{secrets.token_hex(4)}.part")
    try:
        yield files, partial
        files.invalidate_cache()
        if len(files.glob(f"{partial}/part-*")) != parts:
            raise GerbilError(
                f"The workers wrote to disks of their own, so {os.fspath(path)!r} lacks their "
                "rows. Name a folder that every machine shares."
            )
        if files.exists(folder):
            files.rmdir(folder)
        files.mv(partial, folder, recursive=True)
    finally:
        if files.exists(partial):
            files.rm(partial, recursive=True)
