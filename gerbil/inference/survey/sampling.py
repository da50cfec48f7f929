"""A design, as it applies to each data set."""

from collections.abc import Hashable
from functools import cached_property

import pandas as pd

from gerbil.inference.survey.design import SurveyDesign
from gerbil.inference.survey.replicates import ReplicatedSample
from gerbil.inference.survey.samples import PlainSample, Sample
from gerbil.inference.survey.selection import ROW, design_columns, present

DesignSample = Sample | ReplicatedSample
AnySample = DesignSample | PlainSample


class Sampling:
    """Replicates are many, so they are read once, unless each imputation has computed its own."""

    def __init__(self, design: SurveyDesign | None, original: pd.DataFrame) -> None:
        self.design, self._original = design, original
        named = design_columns(design, original.columns)
        is_fixed = design and design.replicates and not original[named].isna().any(axis=None)
        self.columns: list[Hashable] = [] if is_fixed else named  # that each data set must bring

    @cached_property
    def _replicated(self) -> ReplicatedSample:
        assert self.design is not None
        return ReplicatedSample(self.design, self._original[self.design.columns])

    def of(self, frame: pd.DataFrame) -> AnySample:
        if self.design is None:
            return PlainSample(len(frame))
        if not self.design.replicates:
            return Sample(self.design, frame)
        if self.columns:
            named = frame[self.columns]
            return ReplicatedSample(
                self.design, named.mask(named.isna().mul(~present(frame), axis=0), 0)
            )
        if ROW not in frame or frame[ROW].is_monotonic_increasing:
            return self._replicated
        return ReplicatedSample(self.design, self._original[self.design.columns].iloc[frame[ROW]])
