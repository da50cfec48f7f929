"""Whether the seed, m and n_jobs leave `plan` alone, on a fixed sample of the public tables."""

import argparse
import itertools
import warnings

import numpy as np
from public_tables import eligible, table

import gerbil

SEEDS, SIZES, JOBS = (1, 2, 3), (5, 40), (1, 2)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--tables", type=int, default=30)
    options.add_argument("--all", action="store_true", help="all 12 settings, and not every third")
    arguments = options.parse_args()
    settings = list(itertools.product(SEEDS, SIZES, JOBS))[:: 1 if arguments.all else 3]
    warnings.simplefilter("ignore")
    differing = 0
    for name in np.random.default_rng(1).choice(eligible(), arguments.tables, replace=False):
        data = table(name)
        first, *others = (
            gerbil.impute(data, m=m, rng=seed, n_jobs=jobs, progress=False).plan
            for seed, m, jobs in settings
        )
        same = all(map(first.equals, others))
        differing += not same
        print(name, data.shape, "same" if same else "DIFFERS", flush=True)
    print(f"{differing} of {arguments.tables} plans differ among (seed, m, n_jobs) in {settings}.")


if __name__ == "__main__":
    main()
