"""Continuous and censored variables that are normal after a power transform."""

from dataclasses import dataclass

import numpy as np

from gerbil.engines.latent.model.encodings.base import (
    FIRST_SEGMENT,
    FROZEN,
    NEVER_DRAWN,
    OPEN,
    Encoding,
    LatentColumn,
    missing_codes,
)
from gerbil.plan import Variable
from gerbil.plan.scales import POWERS, raised


@dataclass
class Power(Encoding):
    power: float
    centre: float
    scale: float
    whole: bool
    low: float
    high: float

    @property
    def transform(self) -> str:
        return next((name for name, power in POWERS.items() if power == self.power), "auto")

    def _latent(self, values: np.ndarray) -> np.ndarray:
        return (raised(values, self.power) - self.centre) / self.scale

    def encode(self, variable: Variable, knots: np.ndarray | None = None) -> list[LatentColumn]:
        known, codes = ~np.isnan(variable.observed), missing_codes(variable)
        codes[known] = FROZEN
        # A new row's zero is far below a log scale's other values, not infinitely so.
        values = np.nan_to_num(self._latent(variable.observed), neginf=-8)
        allowed = np.array([self.low, self.high]) + np.array([-0.5, 0.5]) * self.whole
        bounds = np.array([self._latent(allowed), OPEN, NEVER_DRAWN])
        if variable.ranges is not None:
            rows = variable.targets[~np.isnan(variable.ranges[variable.targets, 0])]
            ranges = variable.ranges[rows]
            narrowed = ranges.clip(*allowed)
            ranges = np.where(narrowed[:, :1] < narrowed[:, 1:], narrowed, ranges)
            ranges, places = np.unique(self._latent(ranges), axis=0, return_inverse=True)
            codes[rows] = FIRST_SEGMENT + places.ravel()
            inner = np.minimum(0.3, (ranges[:, 1] - ranges[:, 0]) / 2)
            values[rows] = np.clip(0, ranges[:, 0] + inner, ranges[:, 1] - inner)[places.ravel()]
            bounds = np.vstack([bounds, ranges])
        return [LatentColumn(codes, bounds, values)]

    def decode(self, z: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
        values = self.centre + self.scale * z[0].astype(float)
        if self.power == 0:
            values = np.exp(values.clip(max=340))
        elif self.power != 1:
            values = values.clip(0) ** (1 / self.power)
        # Draws are within the bounds already; only rounding can take one past them.
        return (values.round() if self.whole else values).clip(self.low, self.high)

    def describe(self) -> str:
        names = {"none": "no", "auto": f"power {self.power:g}"}
        return f"{names.get(self.transform, self.transform)} transform"


def power(variable: Variable, exponent: float) -> Power:
    values = variable.observed
    if variable.ranges is not None:
        values = np.r_[values, variable.ranges.ravel()]
    values = raised(values[np.isfinite(values)], exponent)
    values = values[np.isfinite(values)]
    centre = float(values.mean())
    dependents = float(np.abs(values - centre).max()) or 1.0
    scale = dependents * float(((values - centre) / dependents).std()) or 1.0
    whole = variable.whole
    if variable.ranges is not None:
        whole &= bool((np.nan_to_num(variable.ranges) % 1 == 0).all())
    return Power(exponent, centre, scale, whole, variable.low, variable.high)
