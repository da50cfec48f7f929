"""A pooled analysis of variance, with effect sizes.

A term's hypothesis is L beta = 0. Of type II, L holds the term's coefficients less their regression
on those of the interactions that contain it, as in R's car. Of type III, it holds them under
contrasts that sum to zero, whatever the formula's are.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from gerbil.inference.estimates.estimate import Estimate, align, from_numbers
from gerbil.inference.models.base import Data
from gerbil.inference.models.linear import Ols
from gerbil.inference.pooling.pooled import PooledEstimates, by_fisher_z
from gerbil.inference.regression.fitting import Regression


class _Hypotheses:
    def __init__(self, regression: Regression, names: pd.Index, kind: int) -> None:
        coding, labels = regression.design.right, names.get_level_values(-1)
        self._formula, self._kind = regression.formula, kind
        self.held = {k: labels.isin(coding.names[part]) for k, part in coding.slices.items()}
        self._recoded = np.eye(len(names))
        if kind == 3:
            frame, size = regression.example, len(regression.kept)
            summing = regression.design.summing_to_zero(frame)[:, regression.kept]
            summing = summing if regression.model.intercept else np.c_[summing, np.ones(len(frame))]
            units = np.linalg.norm(summing, axis=0)
            change = np.linalg.lstsq(summing / units, regression.data_of(frame).terms, rcond=None)[
                0
            ]
            for places in np.flatnonzero(labels.isin(regression.model.names.terms)).reshape(
                -1, size
            ):
                self._recoded[np.ix_(places, places)] = (change / units[:, None])[:size]

    def is_product(self, term: str) -> bool:
        return len(self._formula.terms[term]) > 1

    def of(self, term: str, cov: np.ndarray) -> np.ndarray:
        own = self._recoded[self.held[term]]
        higher = [self.held[name] for name in self._formula.higher_terms(term)]
        if self._kind == 3 or not higher:
            return own
        above = self._recoded[np.any(higher, axis=0)]
        return own - own @ cov @ above.T @ np.linalg.solve(above @ cov @ above.T, above)


def anova_table(
    results: PooledEstimates, regression: Regression, kind: int, alpha: float
) -> pd.DataFrame:
    each, rows = results._estimates, {}
    hypotheses = _Hypotheses(regression, each.names, kind)
    terms = [term for term in hypotheses.held if term != "Intercept"]
    for term in terms:
        df = each.df_complete[hypotheses.held[term]].min()
        tested = []
        for params, cov in zip(each.params, each.covs, strict=True):
            matrix = hypotheses.of(term, cov)
            tested.append(replace(from_numbers(matrix @ params, matrix @ cov @ matrix.T), df=df))
        test = PooledEstimates(align(tested), results._rule).wald_test(np.eye(len(matrix)))
        rows[term] = [test.statistic, test.df_num, test.df_denom, test.pvalue]
    table = pd.DataFrame([*rows.values()], [*rows], ["F", "df_num", "df_denom", "p_value"])
    is_weighted = regression.survey is not None or "weights" in regression.row_options.columns
    if type(regression.model) is not Ols or is_weighted or results._origin.frames is None:
        return table
    data = (regression.data(frame, k)[0] for k, frame in enumerate(results._origin.frames(), 1))
    pairs = zip(data, each.params, strict=True)
    sizes = np.array([[*_effect_sizes(hypotheses, terms, *pair)] for pair in pairs])
    table["partial_eta_squared"] = [by_fisher_z(own) for own in sizes[:, :, 0].T]
    table["standardised"] = sizes[:, :, 1].mean(axis=0)
    table[["d", "d_lower", "d_upper"]] = np.nan
    for term, own in zip(terms, sizes.swapaxes(0, 1), strict=True):
        if np.isfinite(own).all():
            df = each.df_complete.min()
            estimates: list[Estimate] = [replace(from_numbers(*row[2:]), df=df) for row in own]
            pooled = PooledEstimates(align(estimates), results._rule).to_frame(alpha)
            table.loc[term, ["d", "d_lower", "d_upper"]] = (
                pooled[["estimate", "lower", "upper"]].iloc[0].tolist()
            )
    return table


def _effect_sizes(
    hypotheses: _Hypotheses, terms: list[str], data: Data, params: np.ndarray
) -> Iterator[list[float]]:
    """Partial eta squared, the standardised coefficient, and Cohen's d with its variance."""
    residuals, df = data.outcome - data.terms @ params, len(data.outcome) - len(params)
    variance, root = residuals @ residuals / df, np.linalg.inv(np.linalg.qr(data.terms, mode="r"))
    cov = variance * root @ root.T
    for term in terms:
        matrix, columns = hypotheses.of(term, cov), data.terms[:, hypotheses.held[term]]
        values, spread = matrix @ params, matrix @ cov @ matrix.T
        wald = values @ np.linalg.solve(spread, values)
        sizes = [wald / (wald + df), np.nan, np.nan, np.nan]
        if len(values) == 1:
            sizes[1] = values[0] * columns.std() / data.outcome.std()
        if len(values) == 1 and len(np.unique(columns)) == 2 and not hypotheses.is_product(term):
            unit = np.ptp(columns) / np.sqrt(variance)
            sizes[2:] = values[0] * unit, unit**2 * (spread.item() + values[0] ** 2 / (2 * df))
        yield sizes
