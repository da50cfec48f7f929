"""A user's program, written against commit 91166a4, on which it passes. Never edit it."""

import contextlib
import io
import warnings

import dask.dataframe as dd
import matplotlib
import numpy as np
import pandas as pd
from distributed import Client
from matplotlib import pyplot

import gerbil
import gerbil.plot
from gerbil.cli import main

matplotlib.use("agg")
rng, n = np.random.default_rng(7), 600
x, z, e, u, v = rng.standard_normal((5, n))
arm, site = np.where(np.arange(n) % 2, "drug", "placebo"), np.arange(n) // 10
QUIET = {"m": 4, "rng": 1, "progress": False}


def hidden(values):
    return pd.Series(values).mask(rng.random(n) < 0.15)


def near(result, term, truth):
    assert abs(result.params[term] - truth) < 4 * result.bse[term], result


survey = pd.DataFrame({"x": x, "y": hidden(1 + 0.8 * x + e), "arm": arm})
survey["low"], survey["high"] = hidden(u), hidden(u + np.exp(v))
survey["owns"] = np.where(x + z > 0, "yes", "no")
survey["worth"] = hidden(rng.normal(5, 1, n)).where(x + z > 0)
survey["weight"] = rng.uniform(1, 3, n)
replicates = [f"rep{k}" for k in range(20)]
for k, name in enumerate(replicates):
    survey[name] = survey["weight"] * (np.arange(n) % 20 != k) * 20 / 19
spec = gerbil.Spec(infer_skips=True, constraints=["high >= low"], weights="weight", clusters=[])
imp = gerbil.impute(survey, spec, checkpoint="kept", **QUIET)
assert (imp[0]["high"] >= imp[0]["low"]).all()
assert imp[0]["worth"].notna().equals(imp[0]["owns"] == "yes")
assert gerbil.impute(survey, spec, checkpoint="kept", **QUIET).long().equals(imp.long())

design = gerbil.SurveyDesign(weights="weight", replicates=replicates, replication="jk1")
near(imp.fit("y ~ x", design=design), "x", 0.8)
table = imp.describe(["x", "y", "owns"], by="arm", medians=["y"])
assert "Imputed" in str(table)
table.export("table1.html")
odds = imp.fit("owns ~ x + arm", "probit")
near(odds.marginal_effects(), "x", 1 / np.sqrt(4 * np.pi))
assert len(odds.marginal_means("arm").params) == 2 and len(odds.pairwise("arm").params) == 1

shifted = imp.shift("y", -2, where="arm == 'drug'")
assert shifted.assumption and shifted.mean("y").params["y"] < imp.mean("y").params["y"]
tipping = imp.tipping_point("y ~ arm", "arm[T.placebo]", "y", [0, -8], where="arm == 'drug'")
assert tipping.shift == -8

imp.save("run.gerbil")
imp.export("long.dta")
near(gerbil.load("long.dta").fit("y ~ x"), "x", 0.8)
with contextlib.redirect_stdout(io.StringIO()) as printed:
    assert main(["describe", "run.gerbil", "x", "y", "--by", "arm"]) == 0
assert "placebo" in printed.getvalue()

curved = pd.DataFrame({"x": hidden(x), "z": z, "y": x + 0.5 * x * z + e})
declared = gerbil.Spec(analysis=gerbil.Analysis("y ~ x * z"))
near(gerbil.impute(curved, declared, **QUIET).fit(), "x:z", 0.5)
near(gerbil.impute(survey[["x", "y", "arm"]], by="arm", **QUIET).fit("y ~ x * arm"), "x", 0.8)

nested = pd.DataFrame({"site": site, "x": x, "y": hidden(x + u[site] + e)})
clustered = gerbil.impute(nested, gerbil.Spec(clusters="site"), **QUIET)
near(mixed := clustered.fit("y ~ x", "mixed", groups="site"), "x", 1)
assert len(mixed.variance_components()) == 3

visits = pd.DataFrame({"arm": arm, "v1": x, "v2": hidden(x + e - (arm == "drug"))})
trial = gerbil.Trial(arm="arm", reference="placebo", visits=["v1", "v2"], strategy="j2r")
near(
    gerbil.impute(visits, gerbil.Spec(trial=trial), **QUIET).fit("v2 ~ arm"), "arm[T.placebo]", 0.85
)

lives = pd.DataFrame({"time": rng.exponential(size=n), "died": e > -1, "arm": hidden(arm)})
curves = gerbil.impute(lives, **QUIET).survival("time", status="died", by="arm")
assert len(curves.medians()) == 2 and gerbil.plot.survival(curves).has_data()
pyplot.close("all")

with Client(processes=False, dashboard_address=None) as client, warnings.catch_warnings():
    warnings.simplefilter("ignore", gerbil.ConvergenceWarning)
    frame, short = dd.from_pandas(survey[["x", "y"]], 2), gerbil.Gibbs(burn_in=10, spacing=3)
    spread = gerbil.impute(frame, method=short, executor=client, **QUIET)
    assert spread[0]["y"].isna().sum().compute() == 0
    near(spread.fit("y ~ x"), "x", 0.8)
