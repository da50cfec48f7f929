"""Find, on a fixed stream, the variables that make a small table's posterior hard to explore.

They have several modes under the Cauchy prior, or other columns all but determine them. A large
table's data outweigh the prior, so it is not tried.
"""

import numpy as np

from gerbil.compute.runner import Runner
from gerbil.engines.latent.interface import Kernel
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.pilot import is_determined
from gerbil.engines.latent.running.rounds import Segment, advance
from gerbil.engines.latent.running.schedule import LEAST_ESS, PATIENCE, SMALL, defaults_for
from gerbil.engines.latent.running.traces import Traces

_AMPLE_INFORMATION = 0.25  # of a latent column's, observed: a scan then removes that much error


def slow_variables(
    posterior: Posterior, pilot: Kernel, seed: np.random.SeedSequence, runner: Runner
) -> set[int]:
    """With -1 among them if all the columns drift together."""
    start = posterior.tables[0].start
    assert start is not None
    well_informed = start.information.min() >= _AMPLE_INFORMATION
    if defaults_for(posterior) is not SMALL or (well_informed and not is_determined(pilot).any()):
        return set()
    runner.progress.stage("checking the mixing")
    origins, length = seed.spawn(SMALL.chains), SMALL.burn_in + SMALL.window
    traces = Traces(posterior, SMALL.chains, SMALL.good_rhat)
    while True:
        segments = [Segment(origin, length, [], last=False) for origin in origins]
        origins, statistics, _ = zip(*runner.map(advance, posterior, segments), strict=True)
        traces.add(np.array(statistics, np.float32))
        diagnosis = traces.diagnose(len(traces) - len(traces) // 4)
        rounds = diagnosis.multiple_needed(LEAST_ESS) * len(traces) / length
        slow = set(traces.owners[rounds > PATIENCE / 2].tolist())
        if not slow or rounds.max() > PATIENCE:
            return slow
