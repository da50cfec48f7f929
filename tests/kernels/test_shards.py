"""Shards against the same rows taken whole, and each build of the vector loops."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest
from rig import PLAIN, latent, make_rows, random_model, segments, stream
from scipy import stats

from gerbil._ext.gibbs import Monitor, statistics_of
from gerbil._ext.inputs import Monitored
from gerbil._ext.rows import Rows
from gerbil.engines.latent.data.knots import make_knot_moves
from gerbil.engines.latent.data.layout import unblocked
from gerbil.engines.latent.dense.coordinator import Request
from gerbil.engines.latent.dense.shards import Shards, first_randoms
from gerbil.engines.latent.model.encodings.base import FIRST_SEGMENT, FROZEN, TARGET

KNOTS = np.array([-1.0, -0.2, 0.5, 1.4])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_answers_are_the_sums_over_all_rows(rng, dtype):
    n, p, q = 1700, 2, 3
    terms, coefficients, variances = random_model(rng, n, p, q)
    z, missing = rng.standard_normal((n, q)), rng.random((n, q)) < 0.3
    codes = np.where(missing, TARGET, FROZEN)
    codes[:, 1] = np.where(missing[:, 1], TARGET, FIRST_SEGMENT + np.searchsorted(KNOTS, z[:, 1]))
    rows, layout = make_rows(terms, z, codes, [PLAIN, segments(KNOTS), PLAIN], dtype)
    places = [
        np.ravel_multi_index(layout.at(np.flatnonzero(own), np.array([p + j])), rows.z.shape)[0]
        for j, own in enumerate(missing.T)
    ]
    watch = Monitored(
        np.concatenate(places), np.cumsum([0, *map(len, places)]), np.ones(q, np.intp)
    )
    knot_moves, relax = [make_knot_moves(1, KNOTS, np.full(5, 200))], (np.zeros(q),) * 2
    monitor = Monitor(rows.z, np.zeros(q, np.uint8), watch)
    shards = Shards(rows, layout, relax, knot_moves, monitor, first_randoms(stream(), 3))

    request = Request(0, (coefficients, variances), KNOTS, None, 0, [])
    (sums,) = shards.respond(request)
    precision = np.asarray(rows.precision)[1]
    residuals = np.c_[terms, z] @ precision / precision[p + 1]
    assert np.array_equal(sums[FIRST_SEGMENT:, 0], np.bincount(codes[:, 1])[FIRST_SEGMENT:])
    assert np.allclose(sums[:, 4], np.bincount(codes[:, 1], residuals), atol=1e-3)

    gram, monitored = shards.respond(dataclasses.replace(request, slot=None))
    after = unblocked(rows.z, n).astype(float)
    assert np.allclose(np.tril(gram, p), np.tril(after[p:] @ after.T, p), rtol=1e-5, atol=1e-3)
    cells = [(after[p + j, own], after[1, own]) for j, own in enumerate(missing.T)]
    twin = [(x.mean(), x.var(), np.cov(x, y, ddof=0)[0, 1]) for x, y in cells]
    assert np.allclose(statistics_of(monitored), twin)
    assert (z.astype(dtype) != after[p:].T)[missing].all()


def test_nested_probits_are_monitored_by_the_level_that_they_pick(rng):
    n, q = 200, 3
    terms, coefficients, variances = random_model(rng, n, 1, q)
    rows, layout = make_rows(terms, np.zeros((n, q)), np.ones((n, q), bool))
    cells = (np.arange(1, q + 1)[:, None] * layout.height + np.arange(n)).ravel()
    watch = Monitored(cells, n * np.arange(q + 1), np.zeros(q, np.intp), np.arange(q))
    monitor, relax = Monitor(rows.z, np.ones(q, np.uint8), watch), (np.zeros(q),) * 2
    shards = Shards(rows, layout, relax, [], monitor, first_randoms(stream(), 1))
    monitored = shards.respond(Request(0, (coefficients, variances), np.zeros(0), None, None, []))[
        1
    ]
    picked = np.c_[latent(rows, n, 1) > 0, np.ones(n)].argmax(axis=1)
    assert np.allclose(statistics_of(monitored)[:, 0], np.bincount(picked)[:q] / n)


@pytest.mark.parametrize("levels", [2, 5, 13, 30])
@pytest.mark.parametrize("code_type", [np.uint8, np.int32])
def test_single_precision_draws_are_truncated_normal_for_any_table(rng, levels, code_type):
    n, knots = 30_003, np.linspace(-1.5, 2, levels - 1)
    terms, level = np.c_[np.ones(n), rng.standard_normal(n)], rng.integers(levels, size=n)
    edges, codes = np.r_[-np.inf, knots, np.inf].astype(np.float32), FIRST_SEGMENT + level[:, None]
    first, layout = make_rows(terms, np.full((n, 1), 9.0), codes, [segments(knots)], np.float32)
    layout.codes = layout.codes.astype(code_type)
    rows = Rows(first.z, first.bounds, layout, np.zeros(1), np.zeros(1))
    rows.draw(np.array([[0.2, 0.8, 0]]), np.array([0.49]), stream())
    mean, drawn = terms @ [0.2, 0.8], latent(rows, n, 2)[:, 0]
    assert ((drawn >= edges[level]) & (drawn <= edges[level + 1])).all()
    law = stats.truncnorm((edges[level] - mean) / 0.7, (edges[level + 1] - mean) / 0.7, mean, 0.7)
    assert stats.kstest(law.cdf(drawn), "uniform").pvalue > 1e-3


def test_baseline_build_passes_too():
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "not baseline"]
    check = "from gerbil._ext.rows import VECTOR_WIDTH; assert not VECTOR_WIDTH"
    for own in (command, [sys.executable, "-c", check]):
        subprocess.run(own, env=os.environ | {"GERBIL_VECTOR_WIDTH": "0"}, check=True)
