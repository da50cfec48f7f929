"""R's saved objects, as rdata parses them. Nothing in them is evaluated."""

import dataclasses
import io
from pathlib import Path
from typing import Any

import numpy as np

from gerbil.compute import limits
from gerbil.errors import GerbilError, optional
from gerbil.io.reading.packed import BYTES_A_BYTE, opener_for, unpack

_REMEDY = "In R, save only the rows and columns that you need."
_BYTES_AN_OBJECT = 500.0  # of memory while parsing, to refuse in time
# How a string, a missing string and NULL start. Each becomes several Python objects.
_SMALL_OBJECTS = (b"\0\x09\0\0", b"\0\x09\xff\xff", b"\0\0\0\xfe")
_LATIN1, _UTF8 = 1 << 2, 1 << 3  # R's flags for a string's encoding
# rdata has no errors of its own.
_DAMAGE = (ValueError, LookupError, AssertionError, RuntimeError, TypeError, AttributeError)


@dataclasses.dataclass(frozen=True)
class Node:
    """One R object."""

    parsed: Any
    encoding: str  # of strings that do not state theirs

    @property
    def type(self) -> str:
        return self.parsed.info.type.name

    @property
    def value(self) -> Any:
        return self.parsed.value

    @property
    def attributes(self) -> dict[str, "Node"]:
        return {} if self.parsed.attributes is None else self._node(self.parsed.attributes).pairs()

    @property
    def classes(self) -> list[Any]:
        return self.texts("class")

    def texts(self, attribute: str) -> list[Any]:
        node = self.attributes.get(attribute)
        return node.strings() if node and node.type == "STR" else []

    def items(self) -> list["Node"]:
        return [self._node(item) for item in self.value]

    def pairs(self) -> dict[str, "Node"]:
        pairs, rest = {}, self
        while rest.type == "LIST" and rest.parsed.tag is not None:
            pairs[self._text(self._node(rest.parsed.tag).value)] = self._node(rest.value[0])
            rest = self._node(rest.value[1])
        return pairs

    def strings(self) -> list[Any]:
        return [None if item.value is None else self._text(item) for item in self.value]

    def _node(self, parsed: Any) -> "Node":
        return Node(parsed.referenced_object or parsed, self.encoding)

    def _text(self, string: Any) -> str:
        flags = string.info.gp
        # R reads "latin1" as Windows does.
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        try:
            return string.value.decode(encoding, "replace" if flags & _LATIN1 else "strict")
        except (UnicodeError, LookupError):
            raise GerbilError(
                f"The text {string.value[:40]!r} cannot be read as {encoding}. Give the encoding "
                "option, such as cp1252."
            ) from None


def saved_objects(path: Path, encoding: str | None) -> dict[str, Node]:
    """By name. The one object of an .rds file has the name ""."""
    parser = optional("rdata.parser", "io")
    unpack(path, buffer := io.BytesIO())
    content = buffer.getvalue()
    objects = sum(map(content.count, _SMALL_OBJECTS))
    limits.check_memory(BYTES_A_BYTE * len(content) + _BYTES_AN_OBJECT * objects, _REMEDY)
    is_workspace = content.startswith(b"RD")
    try:
        if opener_for(content[5 * is_workspace :]):
            raise ValueError("it is compressed twice")  # rdata would unpack it with no limit
        kind, expanders = ".rda" if is_workspace else ".rds", _expanders(parser)
        saved = parser.parse_data(content, altrep_constructor_dict=expanders, extension=kind)
    except GerbilError:
        raise
    except _DAMAGE as error:
        raise GerbilError(
            f"It is not a readable R file ({error or 'it is cut short'}). In R, save the data "
            "frame alone with saveRDS."
        ) from None
    stated = saved.extra.encoding
    is_ascii = stated in (None, "unknown", "ANSI_X3.4-1968", "US-ASCII")
    root = Node(saved.object, encoding or ("utf-8" if is_ascii else stated))
    return root.pairs() if is_workspace else {"": root}


def _expanders(parser: Any) -> dict[bytes, Any]:
    """For vectors that R saves unexpanded. rdata's own cut 5:1 short, and write NA as text."""
    defaults = dict(parser.DEFAULT_ALTREP_MAP)
    total = 0.0

    def info(kind: str) -> Any:
        return parser.RObjectInfo(parser.RObjectType[kind], False, False, False, 0, 0)

    def sequence(state: Any, kind: str) -> tuple[Any, np.ndarray]:
        nonlocal total
        length, start, step = state.value
        total += length
        limits.check_memory(24 * total, _REMEDY)
        values = start + step * np.arange(int(length))
        return info(kind), values.astype(np.int32) if kind == "INT" else values

    def numbers_as_text(state: Any) -> tuple[Any, list[Any]]:
        numbers, scipen = (part.value for part in state.value)
        limits.check_memory(_BYTES_AN_OBJECT * len(numbers), _REMEDY)
        is_integer = numbers.dtype.kind == "i"
        texts = [
            None if np.isnan(number) else _as_r_prints(number, np.inf if is_integer else scipen[0])
            for number in np.ma.filled(numbers.astype(float), np.nan)
        ]
        return info("STR"), [parser.RObject(info("CHAR"), text, None) for text in texts]

    return defaults | {
        b"compact_intseq": lambda state: sequence(state, "INT"),
        b"compact_realseq": lambda state: sequence(state, "REAL"),
        b"deferred_string": numbers_as_text,
        b"wrap_list": defaults[b"wrap_real"],
    }


def _as_r_prints(number: float, scipen: float) -> bytes:
    number = float(f"{number:.15g}")
    fixed = np.format_float_positional(number, trim="-")
    scientific = np.format_float_scientific(number, trim="-")
    text = scientific if len(fixed) > len(scientific) + scipen else fixed
    return text.replace("inf", "Inf").encode()
