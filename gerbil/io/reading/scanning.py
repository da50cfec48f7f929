"""A search of a text file's bytes for what pandas would misread.

It pads short rows, forgives stray quotes and reads "007" as 7, all in silence.
"""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from gerbil.compute import limits
from gerbil.io.reading.cells import is_blank

BLOCK_BYTES = 2**18  # small enough to stay in the cache
BYTES_A_CELL = 24.0  # of memory while pandas parses, to refuse in time
_QUOTE, _NEWLINE, _RETURN, _SPACE, _COMMA, _ZERO = b'"\n\r ,0'
_LONGEST_FIELD = 2**20  # bytes, past which an open quote is left to the careful reader
_PROBES = [k * 0.382 % 1 for k in range(1, 17)]  # as shares of a row's length


class Irregular(Exception):
    """The file must be read cell by cell."""


@dataclass
class Scan:
    """The rows under a header, which all have its width unless they are blank."""

    separator: str
    width: int
    watched: str  # a character, or none
    line_count: int  # so far, from the top of the file
    row_count: int = 0
    lines: list[np.ndarray] = field(default_factory=list)  # where each row ends, by block
    blank_rows: list[int] = field(default_factory=list)
    last_row: list[str] = field(default_factory=list)
    zero_padded: set[int] = field(default_factory=set)  # columns with a value such as 007
    marked: set[int] = field(default_factory=set)  # columns that hold the watched character

    def run(self, file: BinaryIO) -> None:
        for content in _blocks(file):
            self._add(content)
        limits.check_memory(
            BYTES_A_CELL * self.row_count * self.width,
            "Keep only the rows and columns that you need.",
        )

    def _add(self, content: bytes) -> None:
        block = _Block(content, self.separator)
        blank = [place for place in block.rows_without_ink() if is_blank(block.row(place))]
        filled = np.delete(np.arange(len(block.lines)), blank)
        in_blank_rows = sum(block.count_separators(place, place + 1) for place in blank)
        # pandas refuses a long row, so the right total leaves no room for a short one.
        separators = block.count_separators(0, len(block.lines)) - in_blank_rows
        if separators != len(filled) * (self.width - 1):
            raise Irregular
        self.zero_padded |= block.columns_with(block.leading_zeros())
        if self.watched:
            self.marked |= block.columns_with(block.octets == ord(self.watched))
        if len(filled):
            self.last_row = block.row(filled[-1])
        self.lines.append(block.lines[filled] + self.line_count)
        self.blank_rows += [self.row_count + place for place in blank]
        self.row_count += len(block.lines)
        self.line_count += int(block.lines[-1])


class _Block:
    """Whole rows. Row `k` starts at byte `edges[k]`, and ends on line `lines[k]` of the block."""

    def __init__(self, content: bytes, separator: str) -> None:
        self.content, self.separator = content, separator
        self.octets = octets = np.frombuffer(content, np.uint8)
        self.is_separator = octets == ord(separator)
        line_ends = np.flatnonzero(octets == _NEWLINE)
        self.lines = np.arange(1, len(line_ends) + 1)
        has_lone_returns = b"\r" in content and (
            np.count_nonzero(octets == _RETURN) > np.count_nonzero(octets[line_ends - 1] == _RETURN)
        )
        if has_lone_returns or b"\0" in content:
            raise Irregular
        if b'"' in content:
            outside = self._outside_quotes()
            self.is_separator &= outside
            self.lines, line_ends = self.lines[outside[line_ends]], line_ends[outside[line_ends]]
        self.edges = np.append(0, line_ends + 1)

    def _outside_quotes(self) -> np.ndarray:
        """Quotes must enclose whole fields, or be doubled within them."""
        is_quote = self.octets == _QUOTE
        outside = _after_even_count(is_quote)
        is_bare = outside > (is_quote | self.is_separator)
        is_bare &= self.octets != _NEWLINE
        is_bare &= self.octets != _RETURN
        if (is_bare[1:] & is_quote[:-1]).any() or (is_bare[:-1] & is_quote[1:]).any():
            raise Irregular
        return outside

    def row(self, place: int) -> list[str]:
        text = self.content[self.edges[place] : self.edges[place + 1]].decode()
        return next(csv.reader(io.StringIO(text, newline=""), delimiter=self.separator), [])

    def count_separators(self, first: int, end: int) -> int:
        return int(np.count_nonzero(self.is_separator[self.edges[first] : self.edges[end]]))

    def rows_without_ink(self) -> list[int]:
        """Those with no visible ASCII character but separators and quotes."""

        def is_ink(some: np.ndarray) -> np.ndarray:
            return (some.view(np.int8) > _SPACE) & (some != ord(self.separator)) & (some != _QUOTE)

        # A few bytes of each row nearly always settle it.
        starts, lengths = self.edges[:-1], np.diff(self.edges)
        for share in _PROBES:
            probed = self.octets.take(starts + (lengths * share).astype(np.intp))
            unsettled = np.flatnonzero(~is_ink(probed))
            starts, lengths = starts[unsettled], lengths[unsettled]
            if not len(starts):
                return []
        has_ink = np.logical_or.reduceat(is_ink(self.octets), self.edges[:-1])
        return np.flatnonzero(~has_ink).tolist()

    def leading_zeros(self) -> np.ndarray:
        zeros = self.octets[1:] - _ZERO < 10
        zeros &= self.octets[:-1] == _ZERO
        # Line ends, tabs, spaces and quotes all sort before the comma.
        may_precede = self.octets <= (_COMMA if self.separator == "," else _QUOTE)
        if self.separator > ",":
            may_precede |= self.is_separator
        zeros[1:] &= may_precede[:-2]
        return zeros

    def columns_with(self, hits: np.ndarray) -> set[int]:
        if not hits.any():
            return set()
        places, separators = np.flatnonzero(hits), np.flatnonzero(self.is_separator)
        row_starts = self.edges[np.searchsorted(self.edges, places, "right") - 1]
        columns = np.searchsorted(separators, places) - np.searchsorted(separators, row_starts)
        return set(np.flatnonzero(np.bincount(columns)).tolist())


def _after_even_count(flags: np.ndarray) -> np.ndarray:
    """As `cumsum(flags) % 2 == 0`, but 64 at a time."""
    packed = np.packbits(flags, bitorder="little")
    words = np.append(packed, np.zeros(-len(packed) % 8, np.uint8)).view("<u8")
    for shift in (1, 2, 4, 8, 16, 32):
        words ^= words << np.uint64(shift)
    is_odd_so_far = np.logical_xor.accumulate(words >> np.uint64(63) > 0)
    words ^= np.where(np.append(False, is_odd_so_far[:-1]), np.uint64(0), ~np.uint64(0))
    return np.unpackbits(words.view(np.uint8), count=len(flags), bitorder="little").view(bool)


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    """Pieces that end at a line end outside quotes."""
    while content := file.read(BLOCK_BYTES):
        parts = [content, file.readline()]
        quotes, room = sum(map(_count_quotes, parts)), _LONGEST_FIELD
        while quotes % 2:
            parts.append(file.readline())
            quotes, room = quotes + _count_quotes(parts[-1]), room - len(parts[-1])
            if not parts[-1] or room < 0:
                raise Irregular
        content = b"".join(parts)
        if not content.isascii():
            content.decode()  # fails if it is not UTF-8
        yield content if content.endswith(b"\n") else content + b"\n"


def _count_quotes(content: bytes) -> int:
    # Several times faster than bytes.count.
    return (
        int(np.count_nonzero(np.frombuffer(content, np.uint8) == _QUOTE)) if b'"' in content else 0
    )
