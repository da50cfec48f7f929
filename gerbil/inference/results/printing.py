"""Pooled results as a table to print."""

import numpy as np

from gerbil.inference.pooling import components
from gerbil.inference.pooling.pooled import PooledEstimates
from gerbil.inference.tables.summary import Summary, figure, interval_headings


def summary_of(results: PooledEstimates, alpha: float, exponentiate: bool) -> Summary:
    table = results.to_frame(alpha, exponentiate)
    first = "estimate" if results._origin.scales else "exp(coef)" if exponentiate else "coef"
    header = ["", first, "std err", "t", "P>|t|", *interval_headings(alpha)]
    rows = []
    for label, r in zip(results._shown, table.itertuples(), strict=True):
        test = *map(figure, (r.estimate, r.std_error)), f"{r.t:.3f}", f"{r.p_value:.3f}"
        df = f"{r.df:.1f}" if r.df < 1e6 else "inf"
        rows.append(
            [
                label,
                *test,
                *map(figure, (r.lower, r.upper)),
                df,
                "" if np.isnan(r.fmi) else f"{r.fmi:.3f}",
            ]
        )
    title, notes = results._origin.title, _notes(results, alpha)
    return Summary(title, _facts(results), [*header, "df", "FMI"], rows, notes)


def range_of_rows(results: PooledEstimates) -> str:
    """Empty where they are not known."""
    if not np.isfinite(nobs := results._estimates.nobs).all():
        return ""
    return f"{nobs.min():.0f}" + (f" to {nobs.max():.0f}" if np.ptp(nobs) else "")


def _facts(results: PooledEstimates) -> list[tuple[str, str]]:
    facts = [*results._origin.facts, ("Pooling", results._rule.title)]
    if span := range_of_rows(results):
        facts.append(("No. Observations", span))
    facts.append(("No. Imputations", str(results.m)))
    figures = [
        ("R-squared", results.rsquared, ".3f"),
        ("Adj. R-squared", results.rsquared_adj, ".3f"),
        ("Mean AIC", results.mean_aic, ".1f"),
        ("Mean BIC", results.mean_bic, ".1f"),
    ]
    if (test := results._overall) is not None:
        below = f"{test.df_denom:.1f}" if test.df_denom < 1e6 else "inf"
        figures[2:2] = [
            (f"F({test.df_num}, {below})", test.statistic, ".2f"),
            ("Prob (F)", test.pvalue, ".3g"),
        ]
    figures.append(("Largest FMI", results.fmi.max(), ".3f"))
    return facts + [
        (name, format(value, form)) for name, value, form in figures if np.isfinite(value)
    ]


def _notes(results: PooledEstimates, alpha: float) -> list[str]:
    notes = list(results._origin.notes)
    if each := results._estimates.components:
        notes[:0] = [
            f"{'' if name.startswith('ICC of ') else 'Variance, '}{name}: "
            f"{figure(component.estimate)} [{figure(component.lower)}, {figure(component.upper)}]"
            for name, component in components.pooled(each, results._rule, alpha / 2).iterrows()
        ]
    if results._rare_shares(alpha).any():
        notes.append("Shares near 0 or 1 have intervals that are symmetric in their log odds.")
    if results.rule == "rubin" and (needed := results._needed().max()) > results.m:
        notes.append(f"For standard errors that vary by under 5% between reruns, use m={needed}.")
    return notes
