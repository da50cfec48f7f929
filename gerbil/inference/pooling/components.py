"""A mixed model's variances and intraclass correlations, pooled.

Each is pooled as log(value + floor), where the floor is what sampling alone adds to it. That is
exact for a balanced design's mean squares, and holds where a variance is estimated as zero.
"""

import numpy as np
import pandas as pd
from scipy import special

from gerbil.inference.estimates.estimate import Components
from gerbil.inference.pooling.rules import Rule


def pooled(each: list[Components], rule: Rule, tail: float) -> pd.DataFrame:
    """`tail` is the chance beyond each end of an interval."""
    values, errors, df = (
        np.array([getattr(one, name) for one in each]) for name in ("values", "errors", "df")
    )
    floors = (errors * np.sqrt(df / 2) - values).mean(axis=0).clip(1e-6 * errors.mean(axis=0))
    logs, spreads = np.log(values + floors), errors / (values + floors)
    variances = rule.combine(logs, np.array([np.diag(row**2) for row in spreads]))
    variances = variances.along(np.eye(len(floors)))
    freedom = rule.df(variances, len(each), df.mean(axis=0))
    reach = np.sqrt(variances.total) * special.stdtrit(np.minimum(freedom, 1e12), 1 - tail)
    centre = logs.mean(axis=0) + 1 / df.mean(axis=0)  # the log of a chi-square falls short
    ends = (np.exp([centre - reach, centre + reach]) - floors).clip(0)
    is_odds, error = each[0].is_odds, np.sqrt(variances.total) * (values.mean(axis=0) + floors)

    def shown(odds: np.ndarray) -> np.ndarray:
        return odds / (1 + odds * is_odds)

    estimate = shown(values).mean(axis=0)
    columns = {"estimate": estimate, "std_error": error * (1 - estimate * is_odds) ** 2}
    columns |= {"lower": np.minimum(shown(ends[0]), estimate), "upper": shown(ends[1])}
    columns["fmi"] = rule.fmi(variances, len(each), freedom)
    return pd.DataFrame(columns, each[0].names)
