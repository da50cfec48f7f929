"""Find, on a fixed stream, the variables that make a posterior hard to explore.

They have several modes under the Cauchy prior, or other columns all but determine them.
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
_IF_FOUND = 2  # times the patience, since an analysis's steps are slow even where it fits
_OFTEN_MISSING = 1 / 3  # of a column's cells, many of which are then missing with its partners'


def may_be_slow(posterior: Posterior, pilot: Kernel) -> bool:
    """A large table's data outweigh the prior, and its trial costs more, so it needs more cause."""
    start, determined = posterior.tables[0].start, is_determined(pilot)
    assert start is not None
    if defaults_for(posterior) is SMALL:
        has_effects = len(posterior.tables) > 1  # which small clusters hardly identify
        return has_effects or bool(np.any(determined | (start.information < _AMPLE_INFORMATION)))
    return bool(np.any(determined & (start.observed < 1 - _OFTEN_MISSING)))


def slow_variables(posterior: Posterior, seed: np.random.SeedSequence, runner: Runner) -> set[int]:
    """With -1 among them if all the columns drift together."""
    runner.progress.stage("checking the mixing")
    defaults = defaults_for(posterior)
    patience = PATIENCE * (_IF_FOUND if posterior.model.is_found(posterior.plan) else 1)
    origins, length = seed.spawn(defaults.chains), defaults.burn_in + defaults.window
    traces = Traces(posterior, defaults.chains, defaults.good_rhat)
    while True:
        segments = [Segment(origin, length, [], last=False) for origin in origins]
        origins, statistics, _ = zip(*runner.map(advance, posterior, segments), strict=True)
        traces.add(np.array(statistics, np.float32))
        diagnosis = traces.diagnose(len(traces) - len(traces) // 4)
        rounds = diagnosis.multiple_needed(LEAST_ESS) * len(traces) / length
        if not 0 < rounds.max() <= patience:
            return set(traces.owners[rounds > patience / 2].tolist())
