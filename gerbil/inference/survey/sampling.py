"""A design, as it applies to each data set."""

from collections.abc import Hashable
from functools import cached_property

import pandas as pd

from gerbil.inference.survey.design import SurveyDesign
from gerbil.inference.survey.replicates import ReplicatedSample
from gerbil.inference.survey.samples import PlainSample, Sample
from gerbil.inference.survey.selection import design_columns

DesignSample = Sample | ReplicatedSample
AnySample = DesignSample | PlainSample


class Sampling:
    """Replicates are many, and never imputed, so they are read once from the original table."""

    def __init__(self, design: SurveyDesign | None, original: pd.DataFrame) -> None:
        self.design, self._original = design, original
        named = design_columns(design, original.columns)
        # What each data set must bring.
        self.columns: list[Hashable] = [] if design and design.replicates else named

    @cached_property
    def _replicated(self) -> ReplicatedSample:
        assert self.design is not None
        return ReplicatedSample(self.design, self._original[self.design.columns])

    def of(self, frame: pd.DataFrame) -> AnySample:
        if self.design is None:
            return PlainSample(len(frame))
        return self._replicated if self.design.replicates else Sample(self.design, frame)
