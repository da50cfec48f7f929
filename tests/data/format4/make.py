"""How commit bdf77b8 made this folder, with benchmarks/ on the path. Never run it again."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from same_draws import CASES

import gerbil

HERE, ADDED, NEW_ROWS = Path(__file__).parent, 600, 40

warnings.simplefilter("ignore")
for name, case in CASES.items():
    table, arguments = case()
    gerbil.impute(table, m=2, rng=1, **arguments).save(HERE / f"{name}.gerbil")
    run, (rows, columns) = gerbil.load(HERE / f"{name}.gerbil"), np.nonzero(table.isna().values)
    added = np.array([frame.to_numpy(float)[rows, columns] for frame in run.extend(ADDED)])
    cells = {"row": rows, "column": columns, "first": added[0], "second": added[1]}
    cells |= {"mean": added[2:].mean(axis=0), "sd": added[2:].std(axis=0, ddof=1)}
    if name != "trial":
        new = run.transform(table[:NEW_ROWS], rng=1)[1].to_numpy(float)
        cells["transformed"] = np.r_[new[table[:NEW_ROWS].isna()], [np.nan] * sum(rows >= NEW_ROWS)]
    pd.DataFrame(cells).to_csv(HERE / f"{name}.csv", index=False, float_format="%.6g")
