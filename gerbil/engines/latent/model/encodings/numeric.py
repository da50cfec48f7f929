"""The choice of a numeric variable's transform, by its likelihood given its best predictors.

A margin alone cannot make the choice: a + e and exp(y) look alike, and need different transforms.
"""

import numpy as np
from scipy import linalg, special

from gerbil.engines.latent.model.encodings.base import Encoding, Setting, density
from gerbil.engines.latent.model.encodings.empirical import empirical
from gerbil.engines.latent.model.encodings.power import power
from gerbil.plan import Variable
from gerbil.plan.scales import POWERS, heaps, raised

# The log likelihood by which a power must beat no transform.
_HANDICAPS = {1.0: 0.0, 0.0: 2.0, 0.5: 3.0}
_CENSORED_HANDICAPS = _HANDICAPS | {0.1: 4.0, 0.2: 4.0, 0.3: 4.0, 0.4: 4.0, 0.75: 4.0}
_MISFIT_LEVEL = 0.01  # low, since a power extrapolates better than an empirical margin
_QUANTILES = np.array([0.005, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.995])


def continuous(variable: Variable, setting: Setting) -> Encoding:
    if variable.transform in POWERS:
        return power(variable, POWERS[variable.transform])
    known = ~np.isnan(variable.observed)
    counts = np.unique(variable.observed[known], return_counts=True)[1]
    heaped = heaps(counts, 0.05)
    if variable.transform == "empirical" or setting.as_printed or heaped.any():
        return empirical(variable, setting)
    rows, basis = setting.predictors(variable, known)
    values = variable.observed[rows]
    if len(np.unique(values)) < 10:
        return power(variable, 1.0)
    exponents = _HANDICAPS if np.nanmin(variable.observed) > 0 else {1.0: 0.0}
    best = max(exponents, key=lambda e: _log_likelihood(values, e, basis) - exponents[e])
    if _misfit(raised(values, best), basis) < _MISFIT_LEVEL:
        return empirical(variable, setting)
    return power(variable, best)


def count(variable: Variable, setting: Setting) -> Encoding:
    if variable.transform in POWERS:
        return power(variable, POWERS[variable.transform])
    return empirical(variable, setting)


def censored(variable: Variable, setting: Setting) -> Encoding:
    if variable.transform in POWERS:
        return power(variable, POWERS[variable.transform])
    assert variable.ranges is not None
    exact = ~np.isnan(variable.observed)
    rows, basis = setting.predictors(variable, exact | ~np.isnan(variable.ranges[:, 0]))
    ranges = np.where(exact[:, None], variable.observed[:, None], variable.ranges)
    if not np.nanmin(ranges[:, 1]) > 0 or not len(rows):
        return power(variable, 1.0)
    fits = {
        exponent: _censored_log_likelihood(ranges[rows], exponent, basis) - handicap
        for exponent, handicap in _CENSORED_HANDICAPS.items()
    }
    return power(variable, max(fits, key=fits.__getitem__))


def _log_jacobian(values: np.ndarray, exponent: float) -> float:
    if exponent == 1:
        return 0.0
    return float((exponent - 1) * np.log(values).sum() + len(values) * np.log(exponent or 1))


def _log_likelihood(values: np.ndarray, exponent: float, basis: np.ndarray) -> float:
    t = raised(values, exponent)
    spread = np.ptp(t)
    t = (t - t.mean()) / spread
    variance = np.mean((t - basis @ (t @ basis)) ** 2) + 1e-20
    return _log_jacobian(values, exponent) - len(t) * (np.log(variance) / 2 + np.log(spread))


def _misfit(t: np.ndarray, basis: np.ndarray) -> float:
    """The p-value of a straight transform against a piecewise linear one."""
    n = len(t)
    t = (t - t.mean()) / np.ptp(t)
    levels = _QUANTILES[np.minimum(_QUANTILES, 1 - _QUANTILES) * n >= 8]
    edges = np.unique(np.r_[t.min(), np.quantile(t, levels), t.max()])
    counts = np.histogram(t, edges)[0]
    pieces = np.clip(t[:, None], edges[:-1], edges[1:])
    pieces -= basis @ (basis.T @ pieces)
    squares = pieces.T @ pieces
    if len(counts) < 2 or squares.sum() < 1e-12 * n or not counts.all():
        return 1.0

    def objective(slopes: np.ndarray) -> float:
        return counts @ np.log(slopes) - slopes @ squares @ slopes / 2

    slopes = np.full(len(counts), np.sqrt(n / squares.sum()))
    straight = objective(slopes)
    for _ in range(50):  # damped Newton steps, which keep a self-concordant objective feasible
        gradient = counts / slopes - squares @ slopes
        step = np.linalg.lstsq(squares + np.diag(counts / slopes**2), gradient, rcond=None)[0]
        decrement = np.sqrt(max(gradient @ step, 0))
        slopes = slopes + step / (1 + np.abs(step / slopes).max())
        if decrement < 0.01:
            break
    return float(special.chdtrc(len(counts) - 1, max(2 * (objective(slopes) - straight), 0)))


def _censored_log_likelihood(ranges: np.ndarray, exponent: float, basis: np.ndarray) -> float:
    """The maximum, by EM, of a normal regression of the transformed ranges."""
    exact = ranges[:, 0] == ranges[:, 1]
    low, high = raised(ranges, exponent).T
    filled = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
    low, high, hidden, best = low[~exact], high[~exact], 0.0, -np.inf
    for _ in range(300):
        mean = basis @ (filled @ basis)
        sd = np.sqrt((linalg.norm(filled - mean) ** 2 + hidden) / len(filled)) + 1e-150
        a, b = ((end - mean[~exact]) / sd for end in (low, high))
        a, b = a.clip(-30, 29), b.clip(-29, 30)
        mass = special.ndtr(np.where(a > 0, -a, b)) - special.ndtr(np.where(a > 0, -b, a)) + 1e-300
        fit = np.log(mass).sum() - np.sum(((filled - mean)[exact] / sd) ** 2 / 2 + np.log(sd))
        if fit < best + 1e-3:
            break
        best, shift = fit, (density(a) - density(b)) / mass
        filled[~exact] = mean[~exact] + sd * shift
        hidden = sd**2 * np.sum((1 + (a * density(a) - b * density(b)) / mass - shift**2).clip(0))
    return best + _log_jacobian(ranges[exact, 0], exponent)
