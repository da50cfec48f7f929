"""Several pooled models in one table."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gerbil.errors import GerbilError, check_count, suggestion
from gerbil.inference.results.mi_results import MIResults
from gerbil.inference.results.printing import range_of_rows
from gerbil.inference.tables.summary import Summary, figure

_STATISTICS = [
    ("R-squared", "rsquared", ".4f"),
    ("Adj. R-squared", "rsquared_adj", ".4f"),
    ("Mean AIC", "mean_aic", ".1f"),
    ("Mean BIC", "mean_bic", ".1f"),
    ("N", "nobs", ".0f"),
    ("Imputations", "m", "d"),
]


def summary_col(
    results: Sequence[MIResults],
    names: Sequence[str] | None = None,
    stars: bool = True,
    *,
    exponentiate: bool | Sequence[bool] = False,
    intervals: bool = False,
    terms: Sequence[str] | Mapping[str, str] | None = None,
    decimals: int = 4,
) -> Summary:
    """Several models side by side, with standard errors in parentheses.

    Parameters
    ----------
    results : sequence of MIResults
    names : sequence of str, optional
        The columns' headings.
    stars : bool
        Mark p-values under 0.1, 0.05 and 0.01.
    exponentiate : bool, or one for each model
        Give odds, rate or hazard ratios.
    intervals : bool
        Give 95% intervals in place of standard errors.
    terms : list or dict, optional
        The terms to show, in order. A dict also gives what to call each.
    decimals : int

    Returns
    -------
    Summary
        Print it, or call its ``as_text()``, ``as_html()``, ``as_latex()`` or ``export(path)``.
    """
    names = names or [f"({k})" for k in range(1, len(results) + 1)]
    ratios = (
        list(exponentiate) if isinstance(exponentiate, Iterable) else [exponentiate] * len(results)
    )
    if not results or not len(names) == len(ratios) == len(results):
        raise GerbilError(
            "summary_col needs a list of MIResults, and one name for each. So does exponentiate, "
            "if it is a list."
        )
    check_count(decimals, "decimals", 0)
    pairs = zip(results, ratios, strict=True)
    columns = [_cells(result, bool(ratio), stars, intervals, decimals) for result, ratio in pairs]
    each = (zip(result._estimates.labels, result._shown, strict=True) for result in results)
    known = {term: text for pairs in each for term, text in pairs}
    shown = (
        known
        if terms is None
        else terms
        if isinstance(terms, Mapping)
        else {t: known.get(t) for t in terms}
    )
    rows = []
    for term, label in shown.items():
        if term not in known:
            raise GerbilError(f"No model has the term {term!r}. {suggestion(term, known)}")
        estimates, errors = zip(*(column.get(term, ("", "")) for column in columns), strict=True)
        rows += [[str(label), *estimates], ["", *errors]]
    for label, field, form in _STATISTICS:
        values = [getattr(result, field) for result in results]
        if np.isfinite(values).any():
            cells = (format(v, form) + "   " * stars if np.isfinite(v) else "" for v in values)
            if field == "nobs":
                cells = (range_of_rows(result) + "   " * stars for result in results)
            rows.append([label, *cells])
    below = "95% intervals in brackets." if intervals else "Standard errors in parentheses."
    notes = [below + " * p<.1, ** p<.05, *** p<.01" * stars]
    if exponentiated := [str(name) for name, ratio in zip(names, ratios, strict=True) if ratio]:
        notes.append(f"Exponentiated: {', '.join(exponentiated)}.")
    return Summary("", [], ["", *(str(name) + "   " * stars for name in names)], rows, notes)


def _cells(
    result: MIResults, exponentiate: bool, stars: bool, intervals: bool, decimals: int
) -> dict[str, tuple[str, str]]:
    def shown(value: float) -> str:
        return figure(value, decimals) if decimals >= 4 else f"{value:.{decimals}f}"

    cells, table = {}, result.to_frame(exponentiate=exponentiate)
    for term, r in zip(result._estimates.labels, table.itertuples(), strict=True):
        marks = ("*" * sum(r.p_value < level for level in (0.1, 0.05, 0.01))).ljust(3)
        below = f"[{shown(r.lower)}, {shown(r.upper)}]" if intervals else f"({shown(r.std_error)})"
        cells[term] = shown(r.estimate) + marks * stars, below + "  " * stars
    return cells
