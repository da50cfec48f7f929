"""The saved file: a zip of one JSON document and the arrays that it points to."""

import contextlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gerbil._version import VERSION
from gerbil.compute import limits
from gerbil.compute.atomic import replacing
from gerbil.errors import GerbilError
from gerbil.io.packing import Packer

_MANIFEST, _CONTENT = "gerbil.json", "content.json"
_UNPACKED = 4  # times its stored size, that a file takes in memory while it opens


def write(path: str | os.PathLike[str], content: Any, number: int, compressed: bool = True) -> None:
    arrays: list[np.ndarray] = []
    document = json.dumps(Packer(arrays).pack(content), allow_nan=False)
    manifest = {"format": number, "gerbil": VERSION, "arrays": len(arrays)}
    method = zipfile.ZIP_DEFLATED if compressed else zipfile.ZIP_STORED
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", method, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest))
        archive.writestr(_CONTENT, document)
        for k, array in enumerate(arrays):
            with archive.open(f"arrays/{k}.npy", "w", force_zip64=True) as member:
                values = np.ascontiguousarray(array)
                np.lib.format.write_array(member, values, (1, 0), allow_pickle=False)


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], newest: int) -> Iterator[tuple[int, Any]]:
    """The format's number and the content. Whatever then goes wrong is put down to the file."""
    name = Path(path).name
    if not Path(path).is_file():
        raise GerbilError(f"{name}: There is no such file. Check its name and its folder.")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check_memory(_UNPACKED * size, "Open it on a larger machine.")
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > newest:
                raise GerbilError(
                    f"It has format {manifest['format']}, from the newer gerbil "
                    f"{manifest['gerbil']}, and this one reads up to format {newest}. Upgrade "
                    "gerbil."
                )
            arrays = [_array(archive.read(f"arrays/{k}.npy")) for k in range(manifest["arrays"])]
            document = json.loads(archive.read(_CONTENT))
        yield manifest["format"], Packer(arrays).unpack(document)
    except GerbilError as error:
        raise GerbilError(f"{name}: {error}") from None
    except (ImportError, PermissionError):
        raise
    except Exception as error:
        raise GerbilError(
            f"{name} is damaged, or was not written by Imputations.save ({type(error).__name__}: "
            f"{str(error)[:200]}). Restore it from a copy. For a table, use gerbil.read_table."
        ) from error


def _array(raw: bytes) -> np.ndarray:
    """Unlike numpy.load, this never allocates what a header claims."""
    stream = io.BytesIO(raw)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biufcmMSU":
        raise ValueError(f"an array of {dtype}")
    values = np.frombuffer(raw, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape).astype(dtype.newbyteorder("="))
