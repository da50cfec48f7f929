"""The result of cross-validation."""

import pandas as pd

from gerbil.inference.prediction.measures import HeldOut, measured
from gerbil.inference.tables.summary import Summarised, Summary, figure, interval_headings


class Validation(Summarised):
    """How well a model predicted rows that it had not seen. Get one from `gerbil.validate`.

    Attributes
    ----------
    predictions : DataFrame
        For each row that has an outcome: its "fold", its "outcome", and what was "predicted",
        which is the mean over its imputations.
    """

    def __init__(
        self, rows: HeldOut, index: pd.Index, facts: list[tuple[str, str]], notes: list[str]
    ) -> None:
        self._rows, self._facts, self._notes = rows, facts, notes
        columns = {"fold": rows.folds + 1, "outcome": rows.outcome, "predicted": rows.predicted}
        self.predictions = pd.DataFrame(columns, index, copy=True)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each measure, with its "estimate", "std_error", "lower" and "upper".

        A 0/1 outcome has the AUC and the Brier score, a survival time the C index, and any other
        R-squared. A calibrated model has an intercept of 0 and a slope of 1.
        """
        return measured(self._rows, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """That table, to print or export as `MIResults.summary` is."""
        rows = [
            [str(name), *("" if pd.isna(value) else figure(value) for value in values)]
            for name, values in self.to_frame(alpha).iterrows()
        ]
        header = ["", "estimate", "std err", *interval_headings(alpha)]
        return Summary("Cross-Validated Predictions", self._facts, header, rows, self._notes)
