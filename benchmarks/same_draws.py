"""A digest of the draws for fixed seeds, on a small table for each feature.

Run it before and after a change that should alter no draw, on one machine, and compare the output.
"""

import hashlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import gerbil

Case = tuple[pd.DataFrame, dict[str, Any]]  # a table, and the arguments of `impute`


def _mixed(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(n)
    x, factor = rng.standard_normal((2, n))
    a, b, c = 0.5 * x + 0.6 * factor + 0.6 * rng.standard_normal((3, n))
    return pd.DataFrame({"x": x, "a": a, "b": 1.0 * (b > 0), "c": np.digitize(c, [-0.7, 0, 0.7])})


def _hidden(table: pd.DataFrame, *names: str) -> pd.DataFrame:
    gone = np.random.default_rng(1).random(table.shape) < 0.25
    return table.round(3).mask(gone & table.columns.isin(names))


def _schools() -> pd.DataFrame:
    table, rng = _mixed(240), np.random.default_rng(2)
    school, (effect, noise) = np.arange(240) // 8, rng.standard_normal((2, 30))
    size = np.where(np.arange(30) % 5, effect + noise, np.nan)
    return table.assign(a=table["a"] + effect[school], school=school, size=size[school])


def _with_product(table: pd.DataFrame) -> pd.DataFrame:
    noise = np.random.default_rng(3).standard_normal(len(table))
    return table.assign(y=table.eval("a + x + 0.8 * a * x") + noise)


def plain() -> Case:
    table = _mixed(300)
    return _hidden(table.assign(s=np.abs(table["x"] * table["a"])), "a", "b", "c", "s"), {}


def groups() -> Case:
    table = _mixed(240).assign(g=np.arange(240) % 2)
    return _hidden(table.assign(a=table.eval("a - x * g")), "a", "b", "c"), {"by": "g"}


def clusters() -> Case:
    return _hidden(_schools(), "a", "b"), {"spec": gerbil.Spec(clusters="school")}


def analysis() -> Case:
    table = _with_product(_mixed(240))
    spec = gerbil.Spec(analysis=gerbil.Analysis("y ~ a * x", "logit"))
    return _hidden(table.assign(y=1.0 * (table["y"] > 0)), "a", "c", "y"), {"spec": spec}


def clustered_analysis() -> Case:
    model = gerbil.Analysis("y ~ a * x", "mixed", groups="school", re_formula="~ x")
    spec = gerbil.Spec(clusters="school", analysis=model)
    return _hidden(_with_product(_schools()), "a", "y"), {"spec": spec}


def trial() -> Case:
    rng, arm = np.random.default_rng(4), np.arange(120) % 2
    x, last = rng.standard_normal(120), rng.choice([0, 1, 2, 2], 120)
    visits = x[:, None] + np.cumsum(arm[:, None] + rng.standard_normal((120, 3)), axis=1)
    table = pd.DataFrame(visits.round(3), columns=["v1", "v2", "v3"])
    table = table.mask(np.arange(3) > last[:, None]).assign(x=x.round(3), arm=arm)
    design = gerbil.Trial(arm="arm", reference=0, visits=["v1", "v2", "v3"], strategy="j2r")
    return table, {"spec": gerbil.Spec(trial=design)}


def wide() -> Case:
    table, rng = _mixed(150), np.random.default_rng(5)
    others = pd.DataFrame(rng.integers(2, size=(150, 205))).add_prefix("u")
    place = np.digitize(table["x"] + rng.standard_normal(150), [-1.3, -0.6, 0, 0.6, 1.3])
    table = pd.concat([table.assign(place=place), others], axis=1)
    return _hidden(table, "a", "b", "c", "place"), {"spec": {"place": "categorical"}}


def constraints() -> Case:
    table = _mixed(200).round(3)
    table["end"] = table["a"] + np.random.default_rng(6).exponential(size=200)
    table["total"] = table["a"] + table["c"]
    spec = gerbil.Spec(constraints=["end >= a", "total == a + c"])
    return _hidden(table, "a", "c", "end", "total"), {"spec": spec}


CASES: dict[str, Callable[[], Case]] = {
    case.__name__: case
    for case in (plain, groups, clusters, analysis, clustered_analysis, trial, wide, constraints)
}
OTHER_METHODS = ["ml", "hotdeck", gerbil.Gibbs(as_printed=True)]


def digest(imputations: gerbil.Imputations) -> str:
    return hashlib.sha256(imputations.long().to_csv().encode()).hexdigest()[:12]


def main() -> None:
    warnings.simplefilter("ignore")
    runs = [(name, "gibbs") for name in CASES] + [("plain", method) for method in OTHER_METHODS]
    for name, method in runs:
        table, arguments = CASES[name]()
        first = gerbil.impute(table, m=3, method=method, rng=1, progress=False, **arguments)
        results = [first, first.extend(2, progress=False)]
        results += [] if name == "trial" else [first.transform(table[:40], progress=False)]
        print(name, *map(digest, results), method)


if __name__ == "__main__":
    main()
