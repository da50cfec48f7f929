"""Assertions that several test files share."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

import gerbil

ENGINES = ["gibbs", "ml", "hotdeck"]


def impute_quietly(data, spec=None, m=2, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gerbil.GerbilWarning)
        return gerbil.impute(data, spec, m, **{"rng": 1, "progress": False} | options)


def assert_filled(data, imputations, left=()):
    """Every cell is filled, but in the `left` columns, and nothing else has changed."""
    for frame in imputations:
        pd.testing.assert_index_equal(frame.index, data.index)
        pd.testing.assert_series_equal(frame.dtypes, data.dtypes)
        for k, name in enumerate(data.columns):
            seen = data.iloc[:, k].notna().to_numpy()
            pd.testing.assert_series_equal(
                frame.iloc[seen, k], data.iloc[seen, k], check_exact=True
            )
            assert np.array_equal(frame.iloc[:, k].notna(), seen | (name not in left)), name


def assert_same(a, b):
    pd.testing.assert_frame_equal(a.long(), b.long(), check_exact=True)


def assert_near(found, whole):
    """The whole table's estimate is like one more imputation's."""
    noise = found["std_error"] * np.sqrt(found["fmi"].clip(0.1))
    errors = (found["estimate"] - whole["estimate"]) / noise
    assert (errors.abs() < 4).all(), errors


def assert_same_model(a, b):
    """In the plan, and in every equation's predictors and prior."""

    def parts(imputations):
        model = imputations._record.fitted.model
        assert len(model.equations) == len(model.structures) > 0
        outcome = list(map(dataclasses.asdict, model.outcome_priors))
        return [*map(dataclasses.asdict, model.equations), outcome, model.sparse, model.mended]

    pd.testing.assert_frame_equal(a.plan, b.plan)
    np.testing.assert_equal(parts(a), parts(b))


def with_holes(table, rng, rate=0.25, keep=("x",)):
    table = pd.DataFrame(table)
    return table.mask((rng.random(table.shape) < rate) & ~table.columns.isin(keep))


def as_imputations(table):
    """A complete table as two imputations, with no engine run."""
    keyed = table.assign(**{".id": np.arange(len(table))})
    return gerbil.Imputations.from_long(pd.concat(keyed.assign(**{".imp": k}) for k in (1, 2)))
