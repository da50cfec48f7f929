"""Simulated tables of rows in clusters, and real ones with the model that is fitted to each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "y ~ x + b + w + z"
SLOPES = {"Intercept": 0.0, "x": 0.4, "b": 0.4, "w": 0.3, "z": 0.3}


def simulated(rng: np.random.Generator, count: int, size: int, icc: float) -> pd.DataFrame:
    """x, the binary b and y vary by row, w by cluster, and z is complete. y's residual is 1."""
    who = np.repeat(np.arange(count), size)

    def noise() -> np.ndarray:
        shared, own = rng.standard_normal(count)[who], rng.standard_normal(len(who))
        return np.sqrt(icc) * shared + np.sqrt(1 - icc) * own

    z, w = noise(), rng.standard_normal(count)[who]
    x = 0.3 * z + 0.2 * w + noise()
    table = pd.DataFrame({"id": who, "z": z, "w": w, "x": x, "b": 1.0 * (0.3 * x + noise() > 0)})
    mean = sum(slope * table[name] for name, slope in SLOPES.items() if slope)
    return table.assign(y=mean + noise())


def deleted(
    table: pd.DataFrame,
    names: list[str],
    driver: str,
    cluster: str,
    rng: np.random.Generator,
    intercept: float = -0.9,
) -> pd.DataFrame:
    """At random given the complete `driver`. A column of the clusters goes for whole ones."""
    table, z = table.copy(), (table[driver] - table[driver].mean()) / table[driver].std()
    codes = pd.factorize(table[cluster])[0]
    for k, name in enumerate(names):
        chance, luck = special.expit(intercept + (-1) ** k * 0.7 * z), rng.random(len(table))
        if table.groupby(cluster)[name].nunique().max() == 1:
            chance, luck = chance.groupby(codes).transform("mean"), luck[codes]
        table[name] = table[name].mask(luck < chance)
    return table


def speed_table(rng: np.random.Generator, n: int = 30_000, count: int = 2500) -> pd.DataFrame:
    """Ten columns on one factor, of which four are binary, with 20% deleted."""
    who = np.sort(rng.integers(count, size=n))
    parts = [rng.standard_normal((11, count))[:, who] * 0.5, rng.standard_normal((11, n))]
    factor, *own = sum(parts)
    columns = 0.7 * factor + np.array(own)
    table = pd.DataFrame({f"v{k}": 1.0 * (v > 0.5) if k < 4 else v for k, v in enumerate(columns)})
    return table.mask(rng.random(table.shape) < 0.2).assign(id=who)


@dataclass(frozen=True)
class Study:
    source: str
    prepare: Callable[[pd.DataFrame], pd.DataFrame]
    clusters: list[str]
    outcome: str
    terms: list[str]
    averaged: str  # its cluster mean is a term too
    deleted: list[str]
    driver: str
    sampled: int  # outermost clusters

    def table(self) -> pd.DataFrame:
        from public_tables import table

        names = [*self.clusters, self.outcome, *self.terms]
        return self.prepare(table(self.source))[names].dropna().reset_index(drop=True)


def _flags(**yes: str) -> Callable[[pd.DataFrame], pd.DataFrame]:
    return lambda d: d.assign(**{name: 1.0 * (d[name] == label) for name, label in yes.items()})


STUDIES = {
    "Hsb82": Study(
        "mlmRev/Hsb82",
        _flags(minrty="Yes", sx="Female", sector="Catholic"),
        ["school"],
        "mAch",
        ["ses", "minrty", "sx", "sector"],
        "ses",
        ["mAch", "ses", "sector"],
        "minrty",
        80,
    ),
    "Exam": Study(
        "mlmRev/Exam",
        _flags(sex="F"),
        ["school"],
        "normexam",
        ["standLRT", "sex"],
        "standLRT",
        ["normexam", "standLRT"],
        "sex",
        45,
    ),
    "bdf": Study(
        "mlmRev/bdf",
        lambda d: d.rename(columns={"IQ.verb": "iq"}),
        ["schoolNR"],
        "langPOST",
        ["iq", "ses", "aritPRET", "schoolSES"],
        "iq",
        ["langPOST", "iq", "ses", "schoolSES"],
        "aritPRET",
        90,
    ),
    "egsingle": Study(
        "mlmRev/egsingle",
        _flags(female="Female"),
        ["schoolid", "childid"],
        "math",
        ["year", "female", "black", "lowinc"],
        "year",
        ["math", "black", "lowinc"],
        "year",
        35,
    ),
    "guImmun": Study(
        "mlmRev/guImmun",
        _flags(immun="Y", kid2p="Y", momWork="Y", rural="Y"),
        ["comm", "mom"],
        "immun",
        ["kid2p", "momWork", "rural", "pcInd81"],
        "kid2p",
        ["immun", "kid2p", "momWork"],
        "pcInd81",
        120,
    ),
    "wages": Study(
        "wooldridge/wagepan",
        lambda d: d.assign(hours=d["hours"] / 1000),
        ["nr"],
        "lwage",
        ["exper", "union", "married", "hours", "educ"],
        "union",
        ["lwage", "union", "married", "educ"],
        "exper",
        300,
    ),
    "pbcseq": Study(
        "survival/pbcseq",
        lambda d: d.assign(bili=np.log(d["bili"]), day=d["day"] / 365),
        ["id"],
        "bili",
        ["day", "albumin", "hepato", "age"],
        "albumin",
        ["bili", "albumin", "hepato", "age"],
        "day",
        220,
    ),
    "Contraception": Study(
        "mlmRev/Contraception",
        _flags(use="Y", urban="Y"),
        ["district"],
        "use",
        ["age", "urban"],
        "urban",
        ["use", "urban"],
        "age",
        45,
    ),
    # The model was not built on the rest.
    "Chem97": Study(
        "mlmRev/Chem97",
        _flags(gender="F"),
        ["lea", "school"],
        "score",
        ["gcsescore", "gender", "age"],
        "gcsescore",
        ["score", "gcsescore", "gender"],
        "age",
        15,
    ),
    "PSID7682": Study(
        "AER/PSID7682",
        lambda d: _flags(union="yes")(d).assign(wage=np.log(d["wage"]), year=d["year"] - 1976),
        ["id"],
        "wage",
        ["year", "union", "weeks", "education"],
        "weeks",
        ["wage", "union", "weeks", "education"],
        "year",
        250,
    ),
    "Milk": Study(
        "nlme/Milk",
        _flags(Diet="lupins"),
        ["Cow"],
        "protein",
        ["Time", "Diet"],
        "Time",
        ["protein", "Diet"],
        "Time",
        60,
    ),
    "airfare": Study(
        "wooldridge/airfare",
        lambda d: d.assign(year=d["year"] - 1997),
        ["id"],
        "lfare",
        ["year", "concen", "lpassen", "ldist"],
        "concen",
        ["lfare", "concen", "lpassen", "ldist"],
        "year",
        400,
    ),
    "Socatt": Study(
        "mlmRev/Socatt",
        lambda d: _flags(gender="female", party="conservative")(d).assign(year=d["year"] - 1983),
        ["district", "respond"],
        "numpos",
        ["year", "party", "gender", "age"],
        "party",
        ["numpos", "party", "gender"],
        "year",
        45,
    ),
    "nlschools": Study(
        "MASS/nlschools",
        lambda d: d.rename(columns={"class": "group"}),
        ["group"],
        "lang",
        ["IQ", "SES", "GS", "COMB"],
        "SES",
        ["lang", "SES", "GS"],
        "IQ",
        90,
    ),
}
