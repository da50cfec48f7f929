"""The default prior.

Two errors pull an analysis's slopes toward zero. Shrinkage weakens the imputed cells' links. And
slopes that are not shrunk add their noise to those cells' variance, once as estimates and once as
draws. So the slopes are hardly shrunk where the rows can afford that, and the prior of the residual
variance takes most of their noise back out.
"""

from dataclasses import replace

import numpy as np

from gerbil._ext.inputs import Prior
from gerbil.engines.latent.data.start import Start
from gerbil.engines.latent.model.structure import Structure

LOADING_SCALE = 0.7  # of the Cauchy prior of a slope on a random term, which is that term's sd
_EFFECT_DF = 4.0  # of the prior that keeps a random effect's residual variance near 1
_SCALE = 2.0  # over the number of columns: see `slope_scales`
_STANDARD_ERRORS, _AMPLE_ROWS = 6.0, 3.0  # the scale, from this many rows for each column
_CURVE = 0.5  # of a straight term's narrow scale, since most curves are idle
_NOISE_TAKEN_BACK = 0.75  # degrees of freedom for each slope that is left free
_AT_THE_PILOT = 1 / 3  # of those, added, puts the prior's mode at a quarter of the pilot's variance
_PROBIT_SD = 4.0  # of a normal factor that keeps a probit's slopes finite under separation


def slope_scales(
    structure: Structure, information: np.ndarray, widest: float = np.inf
) -> np.ndarray:
    """From what the observed cells are worth to each slope, in rows.

    A Cauchy scale of 2 / d expects a few sizeable effects in an equation, however wide, and its
    heavy tails leave those alone. It widens with the information, as overfitting does less harm.
    """
    width = np.clip(structure.d - structure.curves().sum(), 4, widest)
    narrow = _SCALE / width * np.sqrt(np.maximum(1, information / (10 * width))).clip(max=10)
    ample = np.minimum(1, information / width / _AMPLE_ROWS) ** 2
    wide = np.maximum(narrow, ample * _STANDARD_ERRORS / np.sqrt(information))
    # Where no row was observed a curve follows its prior, so that is kept to what the data show.
    curved = _CURVE * np.minimum(narrow, _STANDARD_ERRORS / np.sqrt(information)).clip(max=1)
    return np.where(structure.curves(), curved, np.minimum(wide, 1))


def default_prior(
    structure: Structure,
    predictors: np.ndarray,
    probit: np.ndarray,
    start: Start,
    widest: float = np.inf,
) -> Prior:
    """Where the predictors were screened, the `widest` equation stands for d."""
    n, p = start.gram[0, 0], structure.p
    variances = start.gram.diagonal() / n - (start.gram[0] / n) ** 2
    sd = np.r_[np.ones(p), np.sqrt(variances[p:].clip(0.25))]
    information = n * np.outer(start.information, np.r_[np.ones(p), start.information])
    scale = slope_scales(structure, information, widest) * predictors
    ridge = np.where(probit[:, None], (sd / _PROBIT_SD) ** 2, 1e-12)
    scale[:, 0], ridge[:, 0] = 0, np.where(probit, 1e-3, 1e-12)
    free_slopes = (scale**2 / (scale**2 + 1 / information)).sum(axis=1)
    # An equation that could fit its rows exactly would lose all its variance.
    spare_rows = np.clip(n * start.observed / predictors.sum(axis=1) - 1.5, 0, 1)
    df = _NOISE_TAKEN_BACK * free_slopes * spare_rows
    return Prior(ridge * predictors, scale / sd, df, np.full(len(df), Prior.squares))


def bounded_below(prior: Prior, variances: np.ndarray) -> Prior:
    """With a few more degrees of freedom at the pilot's residual `variances`.

    Without them the density has a spike at zero, which holds a chain if few rows are complete.
    """
    more = prior.df * _AT_THE_PILOT
    return replace(prior, df=prior.df + more, squares=prior.squares + more * variances)


def set_unit_scale(prior: Prior, equations: np.ndarray) -> None:
    """For random effects, whose scale is in the slopes on them, and whose mean is near 0."""
    np.asarray(prior.df)[equations] = np.asarray(prior.squares)[equations] = _EFFECT_DF
    prior.ridge[equations, 0] = 1
