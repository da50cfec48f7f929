"""Hide observed cells, impute them again, and see where the truth falls among the draws."""

import numpy as np
import pandas as pd
from scipy import special

from gerbil.compute.runner import Runner
from gerbil.diagnostics.view import View, column_index, is_nominal
from gerbil.engines.interface import Job
from gerbil.engines.running import run
from gerbil.errors import GerbilError
from gerbil.plan.rows.other_rows import hiding, refittable
from gerbil.plan.thresholds import HANDFUL

_DEGREES = 4  # the usual terms of Neyman's test, which needs more cells than that


def calibration(
    view: View, share: float, m: int, seed: np.random.SeedSequence, runner: Runner
) -> pd.DataFrame:
    plan, (hiding_seed, engine_seed) = view.plan, seed.spawn(2)
    rng, hidden = np.random.default_rng(hiding_seed), {}
    gates = plan.gates()
    for variable in (v for v in view.imputed if not v.depth):
        seen = np.flatnonzero(~np.isnan(variable.observed))
        if variable not in gates and (count := round(share * len(seen))) >= HANDFUL:
            hidden[variable] = np.sort(rng.choice(seen, count, replace=False))
    if not hidden:
        raise GerbilError(f"No imputed column has {HANDFUL} observed cells to hide. Raise share.")
    masked = refittable(hiding(plan, {v.index: rows for v, rows in hidden.items()}))
    tables, rows = run(view.record.engine, Job(masked, m, engine_seed, runner)).cells, []
    for variable, where in hidden.items():
        places = np.searchsorted(masked.variables[variable.index].blank, where)
        draws = np.array([table[variable.index][places] for table in tables])
        truth = variable.observed[where]
        # With ties broken at random, the truth's rank among calibrated draws is uniform.
        ties = (draws == truth).sum(axis=0)
        ranks = ((draws < truth).sum(axis=0) + rng.random(len(truth)) * (ties + 1)) / (m + 1)
        # Neyman's smooth test. The cells share their models' errors, which widens it by 1 - share.
        degrees = np.arange(1, _DEGREES + 1)
        terms = special.eval_legendre(degrees[:, None], 2 * ranks - 1).mean(axis=1)
        chi_square = (1 - share) * len(ranks) * ((2 * degrees + 1) * terms**2).sum()
        numeric = not is_nominal(variable) and variable.kind != "binary"
        rows.append(
            {
                "hidden": len(ranks),
                "inside_50": np.mean(np.abs(ranks - 0.5) < 0.25),
                "inside_90": np.mean(np.abs(ranks - 0.5) < 0.45),
                "mean_rank": ranks.mean(),
                "rmse": np.sqrt(np.mean((draws.mean(axis=0) - truth) ** 2)) if numeric else np.nan,
                "exact": ties.mean() / m,
                "p_value": special.chdtrc(_DEGREES, chi_square),
            }
        )
    return pd.DataFrame(rows, column_index(list(hidden))).sort_values("p_value", kind="stable")
