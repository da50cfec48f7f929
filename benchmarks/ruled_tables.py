"""Simulated tables that obey one rule each, and tables that obey none."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

Columns = dict[str, np.ndarray | pd.Series]
ITEMS, LEVELS = [f"q{k}" for k in range(5)], [*"abcde"]


@dataclass(frozen=True)
class Design:
    columns: Callable[[np.ndarray, np.random.Generator], Columns]  # from x, which is complete
    holes: list[list[str]]  # the columns of each list are blank together
    measure: Callable[[pd.DataFrame], pd.Series]  # whose mean, and slope on x, are studied
    obeys: Callable[[pd.DataFrame], pd.Series]
    declared: list[str] = field(default_factory=list)

    def complete(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        x = rng.standard_normal(n)
        return pd.DataFrame({"x": x} | self.columns(x, rng))

    def deleted(self, table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """About a quarter of each column goes, at random given x."""
        table = table.copy()
        for k, names in enumerate(self.holes + _each(list(table.filter(like="other")))):
            lost = rng.random(len(table)) < special.expit(-1.2 + (-1) ** k * 0.7 * table["x"])
            for name in names:
                table[name] = table[name].mask(lost)
        return table


def _linked(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return 0.5 * x + np.sqrt(0.75) * rng.standard_normal(len(x))


def _dates(x: np.ndarray, rng: np.random.Generator) -> Columns:
    start = np.datetime64("2020-01-01") + rng.integers(0, 700, len(x)).astype("m8[D]")
    days = np.ceil(np.exp(1.5 + 0.6 * _linked(x, rng)))
    return {"start": start, "end": start + days.astype("m8[D]")}


def _stay(x: np.ndarray, rng: np.random.Generator) -> Columns:
    dates = _dates(x, rng)
    return {"start": dates["start"], "stay": (dates["end"] - dates["start"]).astype(int)}


def _onset(x: np.ndarray, rng: np.random.Generator) -> Columns:
    age = np.round(55 + 12 * _linked(x, rng)).clip(20)
    return {"age": age, "onset": np.round(age * special.expit(1.5 + _linked(x, rng)))}


def _scale(x: np.ndarray, rng: np.random.Generator) -> Columns:
    trait = _linked(x, rng)
    answers = (0.7 * trait + 0.7 * rng.standard_normal(len(x)) for _ in ITEMS)
    items = [1.0 + np.digitize(own, [-1.3, -0.4, 0.4, 1.3]) for own in answers]
    return dict(zip(ITEMS, items, strict=True)) | {"total": np.sum(items, axis=0)}


def _shares(x: np.ndarray, rng: np.random.Generator) -> Columns:
    parts = np.exp([0.5 * _linked(sign * x, rng) for sign in (1, 0, -1)])
    return dict(zip("abc", (100 * parts / parts.sum(axis=0)).round(1), strict=True))


def _label(x: np.ndarray, rng: np.random.Generator) -> Columns:
    odds = np.log([0.5, 0.25, 0.15, 0.07, 0.03]) + np.outer(x, [0, 0.3, -0.3, 0.5, 0])
    return {"group": np.array(LEVELS)[(odds + rng.gumbel(size=odds.shape)).argmax(axis=1)]}


def _dummies(x: np.ndarray, rng: np.random.Generator) -> Columns:
    group = _label(x, rng)["group"]
    return {f"group_{level}": 1.0 * (group == level) for level in LEVELS}


def _body(x: np.ndarray, rng: np.random.Generator) -> Columns:
    height = (1.7 + 0.09 * rng.standard_normal(len(x))).round(2)
    weight = (height**2 * np.exp(3.25 + 0.17 * _linked(x, rng))).round(1)
    return {"height": height, "weight": weight, "bmi": (weight / height**2).round(1)}


def _ages(x: np.ndarray, rng: np.random.Generator) -> Columns:
    age = np.round(48 + 14 * _linked(x, rng))
    return {"age": age, "band": np.array(["young", "middle", "old"])[np.digitize(age, [40, 60])]}


def _pregnancy(x: np.ndarray, rng: np.random.Generator) -> Columns:
    woman = _linked(x, rng) > 0
    pregnant = woman & (_linked(x, rng) > 0.7)
    return {"sex": np.where(woman, "f", "m"), "pregnant": np.where(pregnant, "yes", "no")}


def _each(names: list[str]) -> list[list[str]]:
    return [[name] for name in names]


_FLAGS = [f"group_{level}" for level in LEVELS]
DESIGNS = {
    "dates in order": Design(
        _dates,
        _each(["end", "start"]),
        lambda t: (t["end"] - t["start"]).dt.days,
        lambda t: t["end"] >= t["start"],
    ),
    "their gap": Design(
        _stay, [["stay"], ["stay"], ["start"]], lambda t: t["stay"], lambda t: t["stay"] > 0
    ),
    "bound by a column": Design(
        _onset,
        _each(["onset", "age"]),
        lambda t: t["onset"],
        lambda t: t["onset"] <= t["age"],
        ["onset <= age"],
    ),
    "total": Design(
        _scale,
        _each([*ITEMS, "total"]),
        lambda t: t["q0"],
        lambda t: t[ITEMS].sum(axis=1) == t["total"],
    ),
    "rounded shares": Design(
        _shares,
        _each([*"abc"]),
        lambda t: t["a"],
        lambda t: (t["a"] + t["b"] + t["c"] - 100).abs() < 0.16,
    ),
    "dummies": Design(
        _dummies, [_FLAGS], lambda t: t["group_d"], lambda t: t[_FLAGS].sum(axis=1) == 1
    ),
    "their label": Design(
        _label, [["group"]], lambda t: t["group"] == "d", lambda t: t["group"].isin(LEVELS)
    ),
    "ratio": Design(
        _body,
        _each(["weight", "height", "bmi"]),
        lambda t: t["weight"],
        lambda t: (t["bmi"] - t["weight"] / t["height"] ** 2).abs() < 0.06,
    ),
    "binned copy": Design(
        _ages,
        _each(["age", "band"]),
        lambda t: t["age"],
        lambda t: (
            t["band"].map({"young": 0, "middle": 1, "old": 2}) == np.digitize(t["age"], [40, 60])
        ),
    ),
    "implication": Design(
        _pregnancy,
        _each(["pregnant", "sex"]),
        lambda t: t["pregnant"] == "yes",
        lambda t: (t["sex"] == "f") | (t["pregnant"] == "no"),
        ["not (sex == 'm' and pregnant == 'yes')"],
    ),
}


def lawless(rng: np.random.Generator) -> pd.DataFrame:
    """30 to 5,000 rows of linked columns of every type, on all manner of scales."""
    n, width = round(np.exp(rng.uniform(np.log(30), np.log(5000)))), rng.integers(4, 30)
    loadings = rng.uniform(-0.95, 0.95, width)
    latent = np.outer(loadings, rng.standard_normal(n))
    latent += np.sqrt(1 - loadings**2)[:, None] * rng.standard_normal((width, n))
    shapes: list[Callable[[np.ndarray], np.ndarray]] = [
        lambda z: (rng.uniform(0, 100) + rng.uniform(1, 20) * z).round(rng.integers(3)),
        lambda z: np.exp(rng.uniform(0, 4) + rng.uniform(0.2, 1) * z).round(1),
        lambda z: rng.poisson(np.exp(rng.uniform(-1, 3) + 0.5 * z)),
        lambda z: z > rng.uniform(0, 2),
        lambda z: np.digitize(z, np.sort(rng.normal(size=rng.integers(2, 9)))),
        lambda z: np.array([*"pqrs"])[np.digitize(z, [-0.8, 0, 0.9])],
        lambda z: np.datetime64("2020-01-01") + (rng.uniform(0, 400) + 200 * z).astype("m8[D]"),
    ]
    table = pd.DataFrame({f"v{k}": shapes[rng.integers(7)](z) for k, z in enumerate(latent)})
    return table.mask(rng.random(table.shape) < rng.uniform(0.02, 0.3))
