"""Tables in the style of statsmodels, as text, HTML and LaTeX."""

import html
import os
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gerbil.compute.atomic import replacing
from gerbil.inference.tables.files import INDENT, Sheet, table_suffix, workbook

_WIDTH = 78  # as statsmodels' summaries
_PAGE = """<!doctype html>
<meta charset="utf-8">
<style>
table { border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid }
th, td { padding: 0.15em 0.7em; text-align: right; white-space: nowrap }
th:first-child { text-align: left }
</style>
"""
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **{symbol: f"${symbol}$" for symbol in "<>|"},
    **{symbol: f"{{{symbol}}}" for symbol in "[]*"},
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
}


@dataclass(repr=False)
class Summary:
    """A printable table. Print it, show it in a notebook, or ask for one of its forms."""

    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]

    def _fact_rows(self) -> list[list[str]]:
        half = (len(self.facts) + 1) // 2
        cells = [[f"{name}:", value] for name, value in self.facts] + [["", ""]]
        return [cells[k] + cells[half + k] for k in range(half)]

    def as_text(self) -> str:
        """Plain text."""
        table, facts = [self.header, *self.rows], self._fact_rows()
        sizes = [max(len(row[k]) for row in table) + 2 * (k > 0) for k in range(len(self.header))]
        halves = [max((len(r[k]) + len(r[k + 1]) + 2 for r in facts), default=0) for k in (0, 2)]
        width = max(sum(sizes), sum(halves) + 3, _WIDTH * bool(facts))
        spare = (width - sum(sizes)) // (len(sizes) - 1)
        sizes[1:] = [size + spare for size in sizes[1:]]
        sizes[0] += width - sum(sizes)
        left = halves[0] + (width - 3 - sum(halves)) // 2
        lines = [self.title.center(width).rstrip(), "=" * width] if self.title else ["=" * width]
        for a, b, c, d in facts:
            lines.append(f"{a}{b.rjust(left - len(a))}   {c}{d.rjust(width - 3 - left - len(c))}")
        lines += ["=" * width] * bool(facts)
        for first, *rest in table:
            cells = (cell.rjust(size) for cell, size in zip(rest, sizes[1:], strict=True))
            lines.append(first.ljust(sizes[0]) + "".join(cells))
        lines.insert(len(lines) - len(self.rows), "-" * width)
        lines.append("=" * width)
        for note in self.notes:
            lines += textwrap.wrap(note, max(width, _WIDTH))
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """An HTML fragment."""

        def line(row: Sequence[str], heads: Sequence[int]) -> str:
            tags = ["th" if k in heads else "td" for k in range(len(row))]
            cells = [f"<{t}>{html.escape(cell)}</{t}>" for t, cell in zip(tags, row, strict=True)]
            if not self.facts:  # a paper's table, whose first column has indented levels
                indent = "; padding-left: 2em; font-weight: normal" * row[0].startswith(INDENT)
                cells[0] = f'<th style="text-align: left{indent}">{cells[0][4:]}'
            return f"<tr>{''.join(cells)}</tr>"

        top = [f"<caption>{html.escape(self.title)}</caption>"]
        top += [line(row, (0, 2)) for row in self._fact_rows()]
        body = [line(self.header, range(len(self.header))), *(line(row, (0,)) for row in self.rows)]
        parts = [top, body] if self.facts else [top * bool(self.title) + body]
        tables = ['<table class="simpletable">\n' + "\n".join(own) + "\n</table>" for own in parts]
        return "\n".join(tables + [f"<p>{html.escape(note)}</p>" for note in self.notes])

    def as_latex(self) -> str:
        """LaTeX that needs the booktabs package."""

        def escaped(text: str) -> str:
            plain = re.sub(".", lambda found: _LATEX.get(found[0], found[0]), text)
            is_indented = text.startswith(INDENT) and not text.isspace()
            return "\\quad " * is_indented + " ".join(plain.split())

        def tabular(alignment: str, *sections: Sequence[Sequence[str]]) -> str:
            body = "\\midrule\n".join(
                "".join(" & ".join(map(escaped, row)) + " \\\\\n" for row in rows)
                for rows in sections
            )
            ruled = f"\\toprule\n{body}\\bottomrule"
            return f"\\begin{{tabular}}{{{alignment}}}\n{ruled}\n\\end{{tabular}}"

        parts = [escaped(self.title)] if self.title else []
        parts += [tabular("lrlr", self._fact_rows())] if self.facts else []
        parts.append(tabular("l" + "r" * (len(self.header) - 1), [self.header], self.rows))
        parts += map(escaped, self.notes)
        return "\\begin{center}\n" + "\n\n".join(parts) + "\n\\end{center}"

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the table as ".xlsx", ".html", ".tex" or ".txt", by the file's extension."""
        forms: dict[str, Callable[[], bytes]] = {
            ".xlsx": lambda: workbook(self._sheets()),
            ".html": lambda: f"{_PAGE}{self.as_html()}\n".encode(),
            ".tex": lambda: f"{self.as_latex()}\n".encode(),
            ".txt": lambda: f"{self.as_text()}\n".encode(),
        }
        content = forms[table_suffix(path)]()
        with replacing(path) as temporary:
            temporary.write_bytes(content)

    def _sheets(self) -> list[Sheet]:
        above = [[self.title]] * bool(self.title) + [list(fact) for fact in self.facts]
        return [Sheet("Table", above, self.header, self.rows, self.notes)]

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def figure(value: float, decimals: int = 4) -> str:
    """Fixed decimals, unless they would hide the number or run long."""
    if value == 0 or 10 ** (1 - decimals) <= abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    if 1e6 <= abs(value) < 1e13:  # a total keeps its digits
        return f"{value:.0f}"
    return f"{value:.2e}"


class Summarised(ABC):
    """A result that prints as its summary."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def interval_headings(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
