"""How each type of variable maps to latent normal columns, and back."""

from collections.abc import Callable

from gerbil.engines.latent.model.encodings.base import Encoding, LatentColumn, Setting
from gerbil.engines.latent.model.encodings.empirical import ordinal
from gerbil.engines.latent.model.encodings.nested import nested
from gerbil.engines.latent.model.encodings.numeric import censored, continuous, count
from gerbil.engines.latent.model.encodings.two_part import two_part
from gerbil.plan import Variable

ENCODERS: dict[str, Callable[[Variable, Setting], Encoding]] = {
    "binary": nested,
    "categorical": nested,
    "ordinal": ordinal,
    "continuous": continuous,
    "count": count,
    "semicontinuous": two_part,
    "censored": censored,
}

__all__ = ["ENCODERS", "Encoding", "LatentColumn", "Setting"]
