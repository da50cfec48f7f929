"""Small samplers, built straight from the kernels."""

import dataclasses
import itertools

import numpy as np

from gerbil._ext.gibbs import Sampler
from gerbil._ext.groups import Groups
from gerbil._ext.inputs import Monitored
from gerbil._ext.margins import Margins
from gerbil._ext.regression import Regressions
from gerbil._ext.rows import Rows
from gerbil._ext.stream import Stream
from gerbil.engines.latent.data.layout import Layout, blocked, unblocked
from gerbil.engines.latent.model.encodings.base import FROZEN, NEVER_DRAWN, OPEN, TARGET

PLAIN = [OPEN, OPEN, NEVER_DRAWN]


def stream(seed=0):
    return Stream(np.random.SeedSequence(seed))


def segments(knots):
    edges = [-np.inf, *knots, np.inf]
    return [*PLAIN, *itertools.pairwise(edges)]


def random_model(rng, n, p, q):
    terms = np.c_[np.ones(n), rng.standard_normal((n, p - 1))]
    coefficients = rng.normal(0, 1 / np.sqrt(p + q), (q, p + q)) * np.tri(q, p + q, p - 1)
    return terms, coefficients, rng.uniform(0.5, 2, q)


def make_rows(terms, z, codes, bounds=None, dtype=float, relax=0.0, tail=None, lanes=16):
    q = z.shape[1]
    bounds = bounds or [PLAIN] * q
    if codes.dtype == bool:
        codes = np.where(codes, TARGET, FROZEN)
    layout = Layout.plain(codes.T.astype(np.int32), np.cumsum([0, *map(len, bounds)]))
    layout = dataclasses.replace(layout, fitted_blocks=len(layout.sizes))
    layout.tails[:] = q if tail is None else tail
    cells, relax = blocked(np.c_[terms, z].T.astype(dtype)), np.full(q, relax)
    layout.drawn[:] = (layout.codes != FROZEN).any(axis=2)
    return Rows(cells, np.vstack(bounds).astype(dtype), layout, relax, relax, lanes), layout


def latent(rows, n, p):
    return unblocked(rows.z, n)[p:].T


def fixed_sampler(rows, coefficients, variances, knot_moves=(), groups=(), watch=None):
    q, d = coefficients.shape
    equations = Regressions(np.tri(q, d, d - q - 1, np.uint8), np.zeros(q, np.uint8))
    np.asarray(equations.coefficients)[:] = coefficients
    np.asarray(equations.variances)[:] = variances
    margins = Margins(rows, knot_moves)
    steps = equations, rows, margins, Groups(rows, groups)
    return Sampler(*steps, stream(), watch or none_monitored(q), False, True), margins


def none_monitored(q):
    return Monitored(np.zeros(0, np.intp), np.zeros(q + 1, np.intp), np.zeros(q, np.intp))
