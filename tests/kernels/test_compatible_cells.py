"""The Metropolis draws of an analysis's cells, against their density on a grid."""

import numpy as np
import pytest
from kernels.rig import make_rows, none_monitored, stream
from scipy import special, stats

from gerbil._ext.compatible import Compatible, LatentCells, OutcomeCells
from gerbil._ext.gibbs import Sampler
from gerbil._ext.groups import Groups
from gerbil._ext.inputs import Acceptances, Decoding, DependentTerms, OutcomePrior, OutcomeState
from gerbil._ext.margins import Margins
from gerbil._ext.outcome import Counts, Logistic
from gerbil._ext.regression import Regressions
from gerbil.plan.analysis.builder import Builder

N, NONE = 4800, np.zeros(0)
GRID = np.linspace(-8, 8, 4001)
# The columns are 1, a term, and the latent x, y and a. y has the term, and a has both.
SLOPES = np.array([[0.2, 0, 0, 0, 0], [0, 1.0, 0, 0, 0], [0, 0.3, 0.8, 0.5, 0]])
VARIANCES = np.array([1.0, 0.25, 0.2])


def settled(make_cells, y, a, outcome_of=None, dtype=float):
    """The values of N rows alike after a run. A latent cell that is NaN is missing."""
    z, builder = np.tile([0.0, y, a], (N, 1)), Builder(lambda _: np.zeros(1), 1)
    rows, layout = make_rows(
        np.c_[np.ones(N), np.zeros(N)], np.nan_to_num(z), np.isnan(z), dtype=dtype
    )
    value, slots = builder.input(0), np.arange(N)
    program = builder.program([value * value, value])
    dependents = DependentTerms(
        0, program, np.array([1]), np.arange(N + 1), slots, np.arange(0, N + 1, 200), 1, 3
    )
    outcomes, values = [outcome_of(rows)] if outcome_of else [], np.zeros((1, N))
    accepted = Acceptances(np.zeros(N, np.int32), np.zeros(N, np.uint8))
    cells = make_cells(rows, outcomes, dependents, values, accepted, layout.codes)
    equations = Regressions(np.tri(3, 5, 1, np.uint8), np.zeros(3, np.uint8))
    np.asarray(equations.coefficients)[:], np.asarray(equations.variances)[:] = SLOPES, VARIANCES
    steps = equations, rows, Margins(rows, []), Groups(rows, []), stream(), none_monitored(3)
    stage = Compatible(rows, outcomes, [cells], 1, True)
    assert Sampler(*steps, False, True, [stage]).run(np.empty((150, 4, 3)), 10**6) == 150
    term = np.concatenate(rows.z[:, 1])
    np.testing.assert_allclose(term, values[0] ** 2, rtol=1e-6)
    assert rows.gram[1, 1] == pytest.approx(term.astype(float) @ term, rel=1e-5)
    return values[0]


def amounts(low=-np.inf):
    def make(rows, outcomes, dependents, values, accepted, codes):
        bounds = np.tile([low, np.inf], (1, N, 1))
        decoding = Decoding(
            0, dependents.slots, bounds, np.array([np.nan]), (1, 0, 1, False), NONE, NONE, NONE
        )
        return LatentCells(
            rows, outcomes, dependents, values, accepted, rows, decoding, codes, NONE
        )

    return make


def fixed(kind, y, theta):
    def make(rows):
        state = OutcomeState(np.full(N, y), theta, np.zeros((0, len(theta))), NONE)
        return kind(rows, state, OutcomePrior(0 * theta, 0 * theta))

    return make


def log_density(x, term, y, a):
    """With a missing y or a integrated out."""
    total = stats.norm.logpdf(x, 0.2)
    if not np.isnan(y):
        total = total + stats.norm.logpdf(y, term, 0.5)
    if not np.isnan(a):
        own, variance = (term, 0.2 + 0.25 / 4) if np.isnan(y) else (y, 0.2)
        total = total + stats.norm.logpdf(a, 0.3 * term + 0.8 * x + 0.5 * own, np.sqrt(variance))
    return total


def assert_drawn_from(draws, points, logs):
    shares = np.cumsum(special.softmax(logs))
    found = np.searchsorted(np.sort(draws), points, "right") / N
    assert np.abs(found - shares).max() < stats.kstwo.isf(1e-4, N)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("y", "a"), [(3, np.nan), (3, 2.5), (np.nan, 1), (np.nan, np.nan)])
def test_cell_with_a_square_and_followers(y, a, dtype):
    assert_drawn_from(settled(amounts(), y, a, dtype=dtype), GRID, log_density(GRID, GRID**2, y, a))


def test_bounded_cell_under_a_logistic_outcome():
    draws = settled(amounts(-0.5), np.nan, np.nan, fixed(Logistic, 1.0, np.array([-2, 1.5])))
    logs = stats.norm.logpdf(GRID, 0.2) + special.log_expit(-2 + 1.5 * GRID**2)
    assert_drawn_from(draws, GRID, np.where(GRID >= -0.5, logs, -np.inf))


def test_count_outcome_that_a_later_column_echoes():
    def make(rows, outcomes, dependents, values, accepted, codes):
        return OutcomeCells(rows, outcomes, dependents, values, accepted, 0, NONE, (0, np.inf, 6))

    draws, counts = (
        settled(make, np.nan, 2, fixed(Counts, 0.0, np.array([1, 0, 0.5]))),
        np.arange(30),
    )
    logs = stats.nbinom.logpmf(counts, 2, 2 / (2 + np.e)) + log_density(0, counts**2, np.nan, 2)
    assert_drawn_from(draws, counts, logs)
