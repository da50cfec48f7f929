"""A national survey as an SPSS file, of any width, with value labels, skips and split ballots.

Eight demographic columns come first. Each module has 20 items on its own factor and on two of six
general ones, and neighbouring items share some noise. Of every ten modules, two follow a yes/no
gate, and four are each asked of a random half. Refusals and "don't know" take about 4% of the rest.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
from scipy import special

MODULE = 20
_BLANKS = {66: "Not applicable", 77: "Refusal", 88: "Don't know"}
_AGREE = ["Agree strongly", "Agree", "Neither agree nor disagree", "Disagree", "Disagree strongly"]
_LABELS = {
    "agree": dict(enumerate(_AGREE, 1)),
    "yes": {1: "Yes", 2: "No"},
    "ladder": {0: "Not at all", **{k: str(k) for k in range(1, 10)}, 10: "Completely"},
    "brand": dict(enumerate(["Radio", "Television", "Newspaper", "Internet"], 1)),
    "hours": {},
}
_SHARES = [0.5, 0.27, 0.13, 0.04, 0.06]


def _answers(kind: str, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if kind == "hours":
        return np.exp(2 + 0.5 * z).round().clip(max=60)
    if kind == "brand":
        return 1.0 + (np.outer(z, rng.normal(0, 0.6, 4)) + rng.gumbel(size=(len(z), 4))).argmax(1)
    levels = np.array([*_LABELS[kind]], float)
    cuts = special.ndtri(np.cumsum(rng.dirichlet(np.full(len(levels), 2.5)))[:-1].clip(0.01, 0.99))
    return levels[np.searchsorted(cuts, z)]


def write_survey(path: Path, columns: int, rows: int = 2500, seed: int = 1) -> Path:
    rng = np.random.default_rng(seed)
    general, careless = rng.standard_normal((6, rows)), rng.standard_normal(rows)
    data = {"age": (18 + 70 * special.ndtr(general[0])).round()}
    data["ballot"] = rng.integers(1, 3, rows) * 1.0
    labels = {"ballot": {1: "Form A", 2: "Form B"}}
    for k, kind in enumerate(["yes", "brand", "agree", "yes", "ladder", "brand"]):
        data[f"d{k}"] = _answers(kind, 0.6 * general[k] + 0.8 * rng.standard_normal(rows), rng)
        labels[f"d{k}"] = _LABELS[kind]
    for module in range(columns // MODULE + 1):
        shared = general[rng.choice(6, 2, replace=False)].sum(axis=0)
        factor = 0.45 * shared + 0.77 * rng.standard_normal(rows)
        noise, closed = rng.standard_normal((MODULE + 1, rows)), np.zeros(rows, bool)
        for item in range(min(MODULE, columns - len(data))):
            is_gate = item == 0 and module % 5 == 1
            kind, loading = rng.choice([*_LABELS], p=_SHARES), rng.uniform(0.4, 0.8)
            kind, own = "yes" if is_gate else kind, 0.95 * noise[item] + 0.31 * noise[item + 1]
            values = _answers(kind, loading * factor + np.sqrt(1 - loading**2) * own, rng)
            refused = rng.random(rows) < special.expit(rng.normal(-3.6, 0.6) + 0.8 * careless)
            values[refused] = rng.choice([77, 88], refused.sum())
            values[closed] = 66
            closed |= is_gate & (values != 1)
            if module % 5 in (2, 4):
                values[data["ballot"] == module % 5 // 2] = np.nan
            name = f"q{module + 1}_{item + 1}"
            data[name], labels[name] = values, _LABELS[kind] | _BLANKS
    missing = {name: [*_BLANKS] for name, own in labels.items() if 66 in own}
    pyreadstat.write_sav(
        pd.DataFrame(data), path, variable_value_labels=labels, missing_ranges=missing
    )
    return path
