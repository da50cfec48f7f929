"""The codes that a column's labels had in the file that it was read from."""

from typing import Any

from gerbil.io.exports.columns import Kind, OutputColumn
from gerbil.plan.labels.codebook import Codebook


def file_codes(book: Codebook, column: OutputColumn) -> list[Any]:
    """One for each value, or none at all unless each has its own number."""
    labels = book.value_labels.get(column.name, {})
    numbered = {code: text for code, text in labels.items() if not isinstance(code, str)}
    if column.kind != Kind.TEXT or not numbered:
        return []
    # A label that a missing code shares is a category under its plain name.
    missing = book.missing_codes.get(column.name, ())
    lookup = {text: code for code, text in sorted(numbered.items(), reverse=True)}
    lookup |= {text: code for code, text in numbered.items() if code not in missing}
    lookup |= {f"{text} ({code})": code for code, text in numbered.items()}
    if not all(value in lookup for value in column.values):
        return []
    codes = [float(lookup[value]) for value in column.values]
    if len(set(codes)) < len(codes):
        return []
    return [int(code) if code.is_integer() else code for code in codes]
