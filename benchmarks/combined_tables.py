"""Simulated tables that have any set of five features, and the analysis whose truth is known.

x and w are incomplete, z is complete and drives the blanks, and y is the outcome.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import special

import gerbil

FEATURES = "width", "clusters", "analysis", "trial", "constraints"
VISITS = ["v1", "v2", "y"]
BAND = 2.5  # y is also recorded in bands this wide, which about halves its variance
RULES = ["total == x + w", f"band <= y < band + {BAND}"]
CLUSTER_ROWS, FACTORS, ICC = 20, 10, 0.2


def formula(features: Collection[str]) -> str:
    product = "arm:x" if "trial" in features else "x:w"
    terms = ["arm"] * ("trial" in features) + ["x", "w", "z"] + [product] * ("analysis" in features)
    return f"y ~ {' + '.join(terms)}"


def spec_of(features: Collection[str]) -> gerbil.Spec:
    return gerbil.Spec(
        clusters="site" if "clusters" in features else [],
        analysis=gerbil.Analysis(formula(features)) if "analysis" in features else None,
        trial=gerbil.Trial("arm", 0, VISITS, "j2r") if "trial" in features else None,
        constraints=RULES if "constraints" in features else [],
        ignore=["band"] if "constraints" in features else [],
    )


def tables(
    features: Collection[str],
    seed: int,
    n: int = 1000,
    columns: int = 300,
    size: int = CLUSTER_ROWS,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The whole table, and the one with blanks. A cluster has `size` rows."""
    rng, site = np.random.default_rng(seed), np.arange(n) // size
    icc = ICC * ("clusters" in features)

    def noise(count: int = 1) -> np.ndarray:
        shared, own = rng.standard_normal((count, site.max() + 1)), rng.standard_normal((count, n))
        return (np.sqrt(icc) * shared[:, site] + np.sqrt(1 - icc) * own).squeeze()

    def chosen(log_odds: np.ndarray) -> np.ndarray:
        return rng.random(n) < special.expit(log_odds)

    z, residual = noise(), noise()
    x = 0.3 * z + noise()
    w = 0.3 * x + noise()
    whole, mean = pd.DataFrame({"z": z, "x": x, "w": w}), 0.5 * x + 0.3 * w + 0.3 * z
    both = chosen(-1.8 + 0.5 * z)
    blanks = {"x": both | chosen(-1.8 + 0.7 * z), "w": both | chosen(-1.8 - 0.7 * z)}
    if "trial" in features:
        whole["arm"] = arm = rng.integers(2, size=n)
        effect, left = arm * (0.6 + 0.4 * x * ("analysis" in features)), np.zeros(n, bool)
        for share, name in zip((0.5, 0.8, 1), VISITS, strict=True):
            # Those who have left jump to the reference arm's mean.
            whole[name], blanks[name] = mean + share * effect * ~left + residual, left
            left = left | chosen(-1.8 + 0.5 * whole[name].to_numpy() - 0.5 * z)
            residual = 0.7 * residual + np.sqrt(0.51) * noise()
    else:
        whole["y"] = mean + 0.4 * x * w * ("analysis" in features) + residual
        blanks["y"] = chosen(-1.1 + 0.7 * z)
    if "clusters" in features:
        whole["site"] = site
    if "constraints" in features:
        whole = whole.assign(total=x + w, band=whole["y"] // BAND * BAND)
        blanks["total"] = chosen(np.full(n, -0.5))
    if "width" in features:
        factors = noise(FACTORS)
        factors[0] = 0.6 * x + 0.8 * factors[0]
        factors[1] = 0.5 * (w if "trial" in features else whole["y"]) + 0.8 * factors[1]
        count = columns - whole.shape[1]
        items = 0.6 * factors[np.arange(count) % FACTORS] + 0.8 * noise(count)
        kinds = (lambda v: v, lambda v: v > 0.5, lambda v: np.digitize(v, [-1, -0.3, 0.3, 1]))
        others = {f"q{k}": 1.0 * kinds[k % 3](item) for k, item in enumerate(items)}
        whole = pd.concat([whole, pd.DataFrame(others)], axis=1)
        blanks |= {name: chosen(-2.3 + 0.5 * z) for name in others}
    return whole, whole.mask(pd.DataFrame(blanks).reindex(columns=whole.columns, fill_value=False))


def broken_rows(frame: pd.DataFrame) -> int:
    if "total" not in frame:
        return 0
    adds_up = np.isclose(frame["total"], frame["x"] + frame["w"], atol=1e-6)
    return int(
        (~adds_up | (frame["y"] < frame["band"]) | (frame["y"] >= frame["band"] + BAND)).sum()
    )
