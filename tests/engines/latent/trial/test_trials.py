"""Reference-based imputation, against the closed forms of Carpenter, Roger and Kenward (2013)."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_filled, assert_same, impute_quietly
from kernels import twins
from scipy import special, stats

import gerbil
from gerbil import GerbilError, Spec, Trial
from gerbil.cli import main
from gerbil.io.spec_file import spec_text
from gerbil.plan import plan_of

VISITS, STRATEGIES = ["v1", "v2", "v3"], ["mar", "j2r", "cr", "cir", "lmcf"]
MEANS = {"placebo": np.array([0.0, -0.3, -0.5]), "drug": np.array([0.5, 0.6, 1.0])}
CORRELATION = np.array([[1, 0.6, 0.4], [0.6, 1, 0.7], [0.4, 0.7, 1]])
ON_BASELINE = np.array([0.8, 0.5, 0.2])


def simulated(rng, n=12_000, sds=(1.0, 1.5, 2.0)):
    """People leave completely at random. Returns the table, and each one's last visit."""
    arm, base = rng.choice(list(MEANS), n), rng.normal(1, 1, n)
    errors = rng.multivariate_normal(np.zeros(3), CORRELATION * np.outer(sds, sds), n)
    values = np.array([MEANS[own] for own in arm]) + np.outer(base, ON_BASELINE) + errors
    attended = rng.choice(4, n, p=[0.1, 0.15, 0.15, 0.6])
    values[np.arange(3) >= attended[:, None]] = np.nan
    return pd.DataFrame(values, columns=VISITS).assign(arm=arm, base=base), attended


def expected(strategy, arm, d, sds, base=1.0):
    """The last visit's mean, for those whose last was number d."""
    own, reference = (MEANS[name] + base * ON_BASELINE for name in (arm, "placebo"))
    covariance = CORRELATION * np.outer(sds, sds)
    pull = covariance[2, :d] @ np.linalg.solve(covariance[:d, :d], (own - reference)[:d])
    return {
        "mar": own[2],
        "j2r": reference[2],
        "cr": reference[2] + pull,
        "cir": reference[2] + ((own - reference)[d - 1] if d else 0),
        "lmcf": own[max(d - 1, 0)],
    }[strategy]


def spec_for(strategy, **fields):
    return Spec(trial=Trial("arm", "placebo", VISITS, strategy), **fields)


def assert_means(imputed, rows, wanted, statistic=lambda values: values):
    draws = np.array([statistic(frame["v3"][rows]).mean() for frame in imputed])
    # The spread between imputations holds both the cells' noise and the parameters'.
    assert abs(draws.mean() - wanted) < 4 * draws.std(ddof=1)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_strategy_has_its_closed_form(rng, strategy):
    data, attended = simulated(rng)
    data["base"] = data["base"].mask(rng.random(len(data)) < 0.2)
    imputed = list(gerbil.impute(data, spec_for(strategy), 20, rng=1))
    for arm in MEANS:
        for d in range(3):
            rows = (data["arm"] == arm) & (attended == d)
            assert_means(imputed, rows, expected(strategy, arm, d, (1.0, 1.5, 2.0)))


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("kind", ["binary", "ordinal"])
def test_levels_follow_the_same_forms_on_their_latent_scale(rng, strategy, kind):
    data, attended = simulated(rng, 6000, (1, 1, 1))
    cuts, labels = ([0.5], ["no", "yes"]) if kind == "binary" else ([-0.4, 0.5, 1.2], [0, 1, 2, 3])
    data[VISITS] = data[VISITS].apply(
        lambda own: pd.cut(own, [-np.inf, *cuts, np.inf], labels=labels)
    )
    data[VISITS] = data[VISITS].astype(object if kind == "binary" else float)
    imputed = list(gerbil.impute(data, spec_for(strategy), 20, rng=1))
    for d in (1, 2):
        rows = (data["arm"] == "drug") & (attended == d)
        means = [expected(strategy, "drug", d, (1, 1, 1), base) for base in data["base"][rows]]
        wanted = special.ndtr(np.array(means) - 0.5).mean()
        assert_means(imputed, rows, wanted, lambda values: values.isin(["yes", 2, 3]))


def normal_model(imputed):
    """The first imputation's means in each row's own arm and in the reference, and covariance."""
    plan, fitted = imputed._record.plan, imputed._record.fitted
    structure, parameters = fitted.model.structures[0], fitted.parameters[0].levels[0]
    encodings = [structure.encodings[plan[name].index] for name in VISITS]
    centres, scales = np.array([(own.centre, own.scale) for own in encodings]).T
    arm, means = plan["arm"], []
    for arms in (arm.values, np.full(plan.n, arm.codec.scalar("placebo"))):
        given = plan.changed([arm.changed(values=arms)])
        terms = [basis.terms(given.variables[k]) for k, basis in structure.bases.items()]
        mean, covariance = twins.joint_normal(
            np.column_stack([np.ones(plan.n), *terms]),
            parameters.coefficients,
            parameters.variances,
        )
        means.append(centres + scales * mean)
    return *means, covariance * np.outer(scales, scales)


def test_dropouts_follow_their_conditional_law_given_the_drawn_parameters(rng):
    data, attended = simulated(rng, 12_000)
    data.loc[data["arm"] == "drug", VISITS] += [10, 25, 45]  # so that every strategy moves far
    data["why"] = rng.choice(STRATEGIES, len(data))
    spec = spec_for("why", transforms=dict.fromkeys(VISITS, "none"))
    imputed = gerbil.impute(data, spec, 1, method=gerbil.Gibbs(chains=1), rng=1)
    (own, reference, covariance), values = normal_model(imputed), imputed[0][VISITS].to_numpy()
    chances = []
    for d in range(3):
        later, last = np.arange(3) >= d, [max(d - 1, 0)]
        means = {
            "mar": own,
            "j2r": np.where(later, reference, own),
            "cr": reference,
            "cir": np.where(later, reference + (own - reference)[:, last] * (d > 0), own),
            "lmcf": np.where(later, own[:, last], own),
        }
        for (strategy, _), group in data[attended == d].groupby(["why", "arm"]):
            laws = [
                twins.conditional(means[strategy][i], covariance, values[i], later)
                for i in group.index
            ]
            residuals = values[group.index, d:] - [mean for mean, _ in laws]
            white = residuals @ np.linalg.cholesky(np.linalg.inv(laws[0][1]))
            chances.append(stats.chi2.sf(len(white) * np.sum(white.mean(axis=0) ** 2), 3 - d))
            below = stats.chi2.cdf(np.sum(white**2), white.size)
            chances.append(2 * min(below, 1 - below))
    assert len(chances) == 60 and min(chances) > 0.001 / len(chances)


def test_gaps_stay_missing_at_random_and_each_row_may_have_its_strategy(rng):
    data, attended = simulated(rng, 2000)
    gaps = (attended == 3) & (rng.random(2000) < 0.3)
    data.loc[gaps, "v2"] = np.nan
    data["why"] = pd.Series(rng.choice(["J2R", "mar", "lmcf"], 2000)).mask(attended == 3)
    mixed = gerbil.impute(data, spec_for("why"), 3, rng=1)[0]
    for strategy in ("j2r", "mar", "lmcf"):
        alone = gerbil.impute(data, spec_for(strategy, ignore=["why"]), 3, rng=1)[0]
        rows = gaps | (data["why"].str.lower() == strategy)
        pd.testing.assert_frame_equal(mixed[rows], alone[rows])
        assert not mixed.equals(alone)


def as_long(data):
    long = data.reset_index(names="id").melt(["id", "arm", "base"], VISITS, "visit", "y")
    return long.assign(week=long["visit"].str[1].astype(int), noise=np.arange(len(long)))


LONG = Spec(trial=Trial("arm", "placebo", strategy="cir", outcome="y", subject="id", visit="week"))


def test_long_format_gets_its_missed_visits_and_the_wide_result(rng):
    data, attended = simulated(rng, 3000)
    data, attended = data[attended > 0].reset_index(drop=True), attended[attended > 0]
    data["base"] = data["base"].mask(rng.random(len(data)) < 0.1)
    long = as_long(data).dropna(subset="y").sample(frac=1, random_state=1)
    imputed = gerbil.impute(long, LONG, 20, rng=1)
    pd.testing.assert_frame_equal(
        imputed[0].iloc[: len(long)].drop(columns=["base", "noise"]),
        long.drop(columns=["base", "noise"]),
    )
    assert imputed[0].index.is_unique and (imputed[0].groupby("id")["base"].nunique() == 1).all()
    wide = [
        frame.pivot(index="id", columns="week", values="y").add_prefix("v") for frame in imputed
    ]
    assert wide[0].notna().all(axis=None)
    assert_means(
        wide, (data["arm"] == "drug") & (attended == 2), expected("cir", "drug", 2, (1, 1.5, 2))
    )
    by_subject = gerbil.SurveyDesign(clusters="id")
    assert "biased" not in str(imputed.fit("y ~ arm * C(week) + base", design=by_subject))


def test_both_variances_are_offered_and_named(rng):
    data, _ = simulated(rng, 300)
    rubin = gerbil.impute(data, spec_for("j2r"), 40, rng=1).fit("v3 ~ arm + base")
    resampled = gerbil.bootstrap(data, spec_for("j2r"), b=60, rng=1).fit("v3 ~ arm + base")
    assert resampled.bse.iloc[1] < 0.85 * rubin.bse.iloc[1]
    for result, words in ((rubin, "by Rubin's rules"), (resampled, "from the bootstrap")):
        text = " ".join(str(result).split())
        assert words in text and "jump to reference (J2R)" in text


@pytest.mark.parametrize("long", [False, True])
def test_saved_run_report_and_command_line_carry_it(rng, tmp_path, capsys, long):
    data, spec = simulated(rng, 200)[0], spec_for("cir")
    data, spec = (as_long(data), LONG) if long else (data, spec)
    imputed = gerbil.impute(data, spec, 4, rng=1)
    assert_filled(data, imputed)
    imputed.save(tmp_path / "run.gerbil")
    opened = gerbil.load(tmp_path / "run.gerbil")
    assert "(CIR)" in opened.assumption
    assert_same(opened.extend(2), imputed.extend(2))
    opened.report(tmp_path / "report.html")
    assert "Carpenter" in (page := (tmp_path / "report.html").read_text()) and "(CIR)" in page
    data.to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "spec.toml").write_text(spec_text(plan_of(data, spec)))
    assert not main(
        [
            "fit",
            str(tmp_path / "trial.csv"),
            f"{'y' if long else 'v3'} ~ arm",
            "--spec",
            str(tmp_path / "spec.toml"),
            "-q",
        ]
    )
    assert "(CIR)" in capsys.readouterr().out
    assert_filled(data, new := opened.transform(data))
    assert new.assumption == opened.assumption


def test_column_from_after_baseline_is_noted(rng):
    data, _ = simulated(rng, 300)
    data["later"] = data["v3"] + rng.standard_normal(300)
    with pytest.warns(gerbil.GerbilWarning, match="later.*seems to come after baseline"):
        gerbil.impute(data, spec_for("j2r"), 2, rng=1)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: Trial("arm", "placebo"), {}, "needs visits="),
        (lambda: Trial("arm", "Placebo", VISITS), {}, "Did you mean 'placebo'"),
        (lambda: Trial("arm", "placebo", ["v1", "v9"]), {}, "'v9', which is not a column"),
        (lambda: Trial("arm", "placebo", VISITS, "jtr"), {}, "Did you mean 'j2r'"),
        (lambda: Trial("arm", "placebo", VISITS, "base"), {}, "as a strategy"),
        (lambda: Trial("v1", 0, ["v2"]), {}, "arm 'v1' must be"),
        (lambda: Trial("arm", "placebo", ["v1", "arm"]), {}, "one scale"),
        (lambda: Trial("arm", "placebo", VISITS), {"method": "ml"}, "method='gibbs'"),
        (lambda: Trial("arm", "placebo", VISITS), {"by": "arm"}, "cannot be imputed apart"),
    ],
)
def test_bad_trial_is_refused(rng, make, options, message):
    with pytest.raises(GerbilError, match=message):
        impute_quietly(simulated(rng, 100)[0], Spec(trial=make()), **options)
