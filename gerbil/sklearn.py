"""gerbil as a scikit-learn transformer."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gerbil.api.impute import impute
from gerbil.errors import optional
from gerbil.plan.frames import as_frame
from gerbil.plan.labels.codebook import codebook_of
from gerbil.run.each_row import EachRow
from gerbil.spec.declarations import as_spec

optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GerbilImputer"]


def _has_one_value(column: pd.Series) -> bool:
    cells = column.dropna()
    is_plain = len(cells) > 0 and pd.api.types.is_scalar(cells.iloc[0])
    return is_plain and cells.isin(cells.iloc[:1]).all()


class GerbilImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill missing cells with one draw from a model of the training rows.

    This is for prediction. One imputation gives no valid standard errors: for those, use
    `gerbil.impute`. A DataFrame comes back as a DataFrame, with its dtypes. A row's draw
    depends on its values and the seed, and not on the other rows that come with it. Only under
    declared clusters or a trial do rows inform each other, as they do in `Imputations.transform`.

    Parameters
    ----------
    spec : Spec or dict, optional
    method : str, Gibbs, ML or HotDeck
    random_state : int, optional
    n_jobs : int, optional
        As in `gerbil.impute`.

    Attributes
    ----------
    imputations_ : Imputations
        Of the training rows. Its ``plan`` shows the model.
    """

    def __init__(
        self,
        spec: Any = None,
        *,
        method: Any = "gibbs",
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.spec, self.method, self.random_state, self.n_jobs = spec, method, random_state, n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model from X. `y` is not used, so nothing leaks from it."""
        rng = self.random_state
        if isinstance(rng, np.random.RandomState):
            rng = int(rng.randint(2**31 - 1))
        table = self._table(X, reset=True)
        # A pipeline cannot take blanks, so a column that looks like a tick box is filled too.
        spec = as_spec(self.spec)
        single = {name: "binary" for name, cells in table.items() if _has_one_value(cells)}
        spec = replace(spec, types={**single, **spec.types}, clusters=spec.clusters or [])
        options: dict[str, Any] = {"method": self.method, "rng": rng, "n_jobs": self.n_jobs or 1}
        self.imputations_ = impute(table, spec, 1, progress=False, **options)
        record, cells = self.imputations_._made("A transformer"), self.imputations_._cells
        self._columns, self._each_row = table.columns, EachRow(record, cells)
        return self

    def transform(self, X: Any) -> Any:
        """Fill X from the fitted model, which X does not change."""
        check_is_fitted(self)
        table = self._table(X, reset=False)
        given = table.set_axis(self._columns, axis=1)
        frame = as_frame(given)
        filled = self._each_row.filled(frame, codebook_of(given, frame))
        filled = filled.iloc[: len(table), : table.shape[1]].set_axis(table.columns, axis=1)
        if hasattr(X, "columns"):
            return filled
        return filled.to_numpy(np.result_type(*table.dtypes), na_value=np.nan)

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return X if isinstance(X, pd.DataFrame) else as_frame(X)
        dtypes = [np.float64, np.float32]
        values = validate_data(self, X, reset=reset, dtype=dtypes, ensure_all_finite="allow-nan")
        return pd.DataFrame(values)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
