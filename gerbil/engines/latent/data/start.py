"""Where the chains start."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gerbil._ext.stream import Stream
from gerbil.engines.latent.data.layout import Blocks
from gerbil.engines.latent.model.encodings.base import FROZEN

_MOST_EXPLAINED = 0.95  # so that no column starts as a copy of others
_CHUNK = 64  # blocks handled at once, to bound memory


@dataclass
class Start:
    gram: np.ndarray
    information: np.ndarray  # the share of each latent column's information that is observed
    observed: np.ndarray  # the share of its cells that are
    closest: float  # the largest correlation between two columns that are not probits


def gram_of(z: np.ndarray) -> np.ndarray:
    """Of blocks whose unused rows are zero."""
    gram = np.zeros((z.shape[1],) * 2)
    for block in z:
        gram += block @ block.T
    return gram


def draw_known(
    blocks: Blocks, j: int, mean: np.ndarray, sd: float, stream: Stream, part: slice
) -> None:
    layout = blocks.layout
    column = blocks.z[part, blocks.z.shape[1] - len(blocks.probit) + j]
    ranges = blocks.bounds[layout.offsets[j] : layout.offsets[j + 1]].astype(float)
    draws = stream.truncated_normal(
        mean.ravel().astype(float), sd, ranges.take(layout.codes[part, j].ravel(), axis=0)
    ).reshape(column.shape)
    np.copyto(column, draws, where=~np.isnan(draws), casting="same_kind")


def printed_start(blocks: Blocks, stream: Stream) -> None:
    """Robbins' start: every cell from a standard normal, within its bounds."""
    for j in range(len(blocks.probit)):
        draw_known(blocks, j, np.zeros(blocks.layout.valid.shape), 1.0, stream, slice(None))


def regression_start(blocks: Blocks, predictors: np.ndarray, stream: Stream) -> Start:
    """Draw each latent column around its ridge regression on the other columns' typical values.

    A column's typical value E[z | cell] has covariance a^2 cov(z, x) with a normal x, where a^2 is
    its variance. So a rare item starts at its observed rate, with links of about the right size.
    """
    layout, z = blocks.layout, blocks.z
    q, d = predictors.shape
    p, fitted = d - q, slice(layout.fitted_blocks)
    n = int(layout.sizes[fitted].sum())
    counts, centres = np.zeros(q), np.zeros(q)
    scores = z.astype(np.float32)
    for j in range(q):
        known = (layout.codes[:, j] >= FROZEN) & layout.valid
        counts[j], centres[j] = known.sum(), z[:, p + j][known].mean(dtype=float)
        scores[:, p + j] = np.where(known, z[:, p + j] - centres[j], 0)
    gram = gram_of(scores[fitted]) / n
    means = gram[0].copy()
    covariance = (gram - np.outer(means, means))[1:, 1:]
    sd = np.sqrt(covariance.diagonal().clip(1e-12))
    correlation = covariance / np.outer(sd, sd)
    observed = counts / n
    information = (sd[p - 1 :] ** 2).clip(1e-6, 1)

    # Leave-one-out ridge regressions, all from one eigendecomposition.
    values, vectors = np.linalg.eigh(correlation)
    ridge = 2 * d / (n * information) + 1e-4
    inverse = (vectors[p - 1 :] / (values.clip(0) + ridge[:, None])) @ vectors.T
    weights = -inverse / inverse[:, p - 1 :].diagonal()[:, None]
    linked = np.c_[predictors[:, 1:p], predictors[:, p:] | predictors[:, p:].T]
    weights *= linked / np.sqrt(information)[:, None]
    explained = np.einsum("ij,ij->i", weights @ correlation, weights)
    weights *= np.sqrt(_MOST_EXPLAINED / np.maximum(explained, _MOST_EXPLAINED))[:, None]
    noise = np.sqrt(1 - np.minimum(explained, _MOST_EXPLAINED))
    weights = np.c_[centres - weights @ (means[1:] / sd), weights / sd].astype(np.float32)
    for first in range(0, len(z), _CHUNK):
        part = slice(first, first + _CHUNK)
        predicted = weights @ scores[part]
        for j in range(q):
            draw_known(blocks, j, predicted[:, j], noise[j], stream, part)

    # A probit's scale is set by its residual variance of one.
    gram = gram_of(z[fitted])
    steadied = gram + np.diag(np.r_[0, np.full(d - 1, 1e-4 * n + 0.5 * d)])
    residual = linalg.cholesky(steadied).diagonal()[p:] ** 2 / (n + 0.5 * d)
    scale = np.r_[np.ones(p), np.where(blocks.probit, residual.clip(0.02, 1) ** -0.5, 1)]
    z *= scale[:, None].astype(z.dtype)
    overlap = np.sqrt(np.minimum.outer(observed, observed) / np.maximum.outer(observed, observed))
    latent = np.abs(correlation[p - 1 :, p - 1 :] - np.eye(q)) / overlap
    to_terms = np.abs(correlation[p - 1 :, : p - 1]) / np.sqrt(observed)[:, None]
    smooth = blocks.probit == 0  # the prior keeps a probit away from a perfect fit
    closest = max(latent[smooth][:, smooth].max(initial=0), to_terms[smooth].max(initial=0))
    return Start(gram * np.outer(scale, scale), information, observed, float(closest))
