"""Text files: by pandas if they are regular, or else cell by cell."""

import io
from pathlib import Path

from gerbil.compute import limits
from gerbil.io.reading.attempts import attempt
from gerbil.io.reading.columns import Table
from gerbil.io.reading.dialect import Unsplittable, text_grid
from gerbil.io.reading.encoding import decoded
from gerbil.io.reading.fast import fast_table
from gerbil.io.reading.grid import Grid
from gerbil.io.reading.layout import find_table
from gerbil.io.reading.options import Options

_REMEDY = "Keep only the rows and columns that you need."
_BYTES_A_CHARACTER, _BYTES_A_CELL = 8.0, 150.0  # of memory as Python strings, to refuse in time


def text_table(path: Path, options: Options) -> Table:
    limits.check_memory(2.0 * path.stat().st_size, _REMEDY)
    is_utf8 = (options.encoding or "utf-8").lower().replace("_", "-") in ("utf-8", "utf8")
    if is_utf8 and (table := fast_table(path, options)):
        return table
    limits.check_memory(_BYTES_A_CHARACTER * path.stat().st_size, _REMEDY)
    raw = path.read_bytes()
    text = decoded(raw, options.encoding)
    recoded = text.encode(errors="surrogatepass")
    if (not is_utf8 or recoded != raw) and (table := fast_table(recoded, options)):
        return table
    del raw, recoded
    cells = text.count("\n") + max(map(text.count, options.sep or "\t;,| "))
    limits.check_memory(_BYTES_A_CHARACTER * len(text) + _BYTES_A_CELL * cells, _REMEDY)
    return find_table(_grid(text, options.sep), options)


def _grid(text: str, sep: str | None) -> Grid:
    if '\\"' in text:
        # R's write.table puts a backslash before a quote, where others double it.
        with attempt(Unsplittable):
            return text_grid(io.StringIO(text, newline=""), sep)[0]
        text = text.replace('\\"', '""')
    return text_grid(io.StringIO(text, newline=""), sep)[0]
