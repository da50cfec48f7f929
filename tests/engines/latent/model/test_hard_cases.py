"""Data on which the sampler as printed gives plausible wrong numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gerbil

N = 50_000


def pair(rng, n=N):
    x = rng.standard_normal(n)
    return x, 0.8 * x + 0.6 * rng.standard_normal(n)


def hide(values, rng, rate=0.4):
    return np.where(rng.random(len(values)) < rate, np.nan, values)


def average(data, statistic, spec=None, m=5):
    imputations = gerbil.impute(pd.DataFrame(data), spec, m=m, rng=1)
    return np.mean([statistic(frame) for frame in imputations], axis=0)


def slope(x, y):
    return np.polyfit(x, y, 1)[0]


def test_target_linear_in_a_skewed_predictor(rng):
    a = np.exp(rng.standard_normal(N))
    data = {"a": a, "t": hide(a + rng.standard_normal(N), rng)}
    assert average(data, lambda d: slope(d.a, d.t)) == pytest.approx(1, rel=0.03)


def test_target_linear_on_the_log_scale(rng):
    x, y = pair(rng)
    data = {"a": np.exp(x), "t": hide(np.exp(y), rng)}
    assert average(data, lambda d: slope(x, np.log(d.t))) == pytest.approx(0.8, rel=0.03)


@pytest.mark.parametrize("transform", ["auto", "empirical"])
def test_skewed_margin_under_mar(rng, transform):
    """Over three samples, since the true model's own fit is 2.3% off in the first."""
    ratios, spec = [], gerbil.Spec(transforms={"t": transform})
    for x, y in (pair(rng) for _ in range(3)):
        data = {"x": x, "t": hide(np.exp(y), rng, special.expit(2 * x))}
        ratios.append(average(data, lambda d: d.t.mean(), spec, m=8) / np.exp(y).mean())
    assert np.mean(ratios) == pytest.approx(1, rel=0.02)


RARE_CUT = stats.norm.isf(0.005)


def rare_item(rng):
    x, y = pair(rng)
    return x, hide(y > RARE_CUT, rng)


def test_rare_item(rng):
    x, item = rare_item(rng)
    gone = np.isnan(item)
    rate, mean_x = average(
        {"x": x, "item": item},
        lambda d: (d.item[gone].mean(), x[gone & (d.item == 1)].mean()),
        m=20,
    )
    assert rate == pytest.approx(0.005, rel=0.2)
    assert mean_x == pytest.approx(0.8 * stats.norm.pdf(RARE_CUT) / 0.005, rel=0.15)


@pytest.mark.parametrize("seed", range(2, 6))
def test_no_chain_of_a_rare_item_is_stranded_by_its_start(rng, seed):
    x, item = rare_item(rng)
    data = pd.DataFrame({"x": x, "item": item})
    imputations = gerbil.impute(data, method=gerbil.Gibbs(max_iterations=1000), rng=seed)
    assert imputations.convergence()["converged"].all()


@pytest.mark.filterwarnings("ignore:Some columns seem to have been asked")
@pytest.mark.parametrize("declared", [True, False])
def test_item_asked_of_few(rng, declared):
    x, y = pair(rng)
    asked = rng.random(N) < 0.05
    answers = np.where(asked, hide(y, rng, 0.3), np.nan)
    refused = asked & np.isnan(answers)
    spec = gerbil.Spec(asked_if={"y": "asked == 1"} if declared else {})
    found = average(
        {"x": x, "asked": asked * 1, "y": answers}, lambda d: slope(x[refused], d.y[refused]), spec
    )
    assert found == pytest.approx(0.8, rel=0.1)


def test_lone_strong_effect_among_many_columns(rng):
    import statsmodels.api as sm

    x, y = pair(rng, 2000)
    noise = {f"u{k}": hide(rng.standard_normal(2000), rng) for k in range(150)}

    def probit(item):
        return sm.Probit(np.asarray(item, float), sm.add_constant(x)).fit(disp=False).params[1]

    item = hide(y > 1, rng)
    seen = ~np.isnan(item)
    observed = sm.Probit(item[seen], sm.add_constant(x[seen])).fit(disp=False).params[1]
    found = average({"x": x, "item": item, **noise}, lambda d: probit(d.item), m=10)
    assert found == pytest.approx(probit(y > 1), rel=0.1)
    assert found == pytest.approx(observed, rel=0.05)


def test_near_copies_missing_together(rng):
    x, y = pair(rng)
    twin = 0.99 * y + np.sqrt(1 - 0.99**2) * rng.standard_normal(N)
    gone = rng.random(N) < 0.4
    data = {"x": x, "y": np.where(gone, np.nan, y), "twin": np.where(gone, np.nan, twin)}
    truth = np.cov([x[gone], y[gone], twin[gone]])
    np.testing.assert_allclose(average(data, lambda d: np.cov(d[gone].T)), truth, rtol=0.05)


@pytest.mark.parametrize("blank_with_gate", [False, True])
@pytest.mark.parametrize("method", ["gibbs", "ml", "hotdeck"])
def test_gate_proved_by_its_child(rng, blank_with_gate, method):
    x, y = pair(rng)
    gate = hide(y > 0, rng, 0.3)
    child = np.where(y > 0, hide(x + rng.standard_normal(N), rng, 0.2), np.nan)
    if blank_with_gate:
        child[np.isnan(gate)] = np.nan
    data = pd.DataFrame({"x": x, "gate": gate, "child": child})
    spec = gerbil.Spec(asked_if={"child": "gate == 1"})
    frames = list(gerbil.impute(data, spec, m=3, method=method, rng=1))
    assert np.mean([frame.gate.mean() for frame in frames]) == pytest.approx(0.5, abs=0.01)
    for frame in frames:
        assert frame.child.notna().equals(frame.gate == 1)
