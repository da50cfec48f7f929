"""A checkpoint as a folder of archives. Like a saved run, they hold only numbers and text."""

import contextlib
import copy
import dataclasses
import hashlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gerbil._ext.inputs import Acceptances, OutcomeState
from gerbil._ext.rows import aligned
from gerbil._version import VERSION
from gerbil.engines.dask.kernel import DaskState
from gerbil.engines.donors.cycle import CycleResult
from gerbil.engines.latent.analysis.stage import AnalysisDraw, AnalysisState
from gerbil.engines.latent.interface import ChainState, KernelState, LatentDraw
from gerbil.engines.latent.model.structure import Parameters
from gerbil.engines.latent.running.chain import Draw
from gerbil.engines.latent.running.rounds import Round
from gerbil.errors import GerbilError
from gerbil.io import archive
from gerbil.io.packing import Part, within
from gerbil.plan import Plan
from gerbil.plan.table import plan_table

_FORMAT = 4  # raise it with any change to what is kept, or to how a run draws
_SUFFIX, _RUN = ".checkpoint", "run"
_LEAST_INTERVAL, _WORK_A_WRITE = 2.0, 20  # seconds, and their ratio
_STATES = ChainState, KernelState, DaskState, AnalysisState, OutcomeState, Acceptances
_RESULTS = Round, Draw, LatentDraw, AnalysisDraw, Parameters, CycleResult
_TAGS = {kind.__name__: kind for kind in (*_STATES, *_RESULTS)}


class Folder:
    """Its `seed` is the one that the run must use: that of the run which it holds, if any."""

    def __init__(
        self, path: str | os.PathLike[str], seed: np.random.SeedSequence, chosen: bool
    ) -> None:
        """Unless the seed was `chosen` by the caller, an earlier run's takes its place."""
        self.folder, self.interval, self._given = Path(path).absolute(), _LEAST_INTERVAL, path
        try:
            self.folder.mkdir(exist_ok=True)
            foreign = not self._file(_RUN).exists() and any(self.folder.glob("[!.]*"))
        except OSError as error:
            raise GerbilError(
                f"Cannot keep a checkpoint in {os.fspath(path)!r}: {error.strerror}. Name a new "
                "folder, inside one that exists."
            ) from None
        if foreign:
            raise GerbilError(
                f"The checkpoint {os.fspath(path)!r} holds other files. Name a new folder."
            )
        self._earlier = self.recall(_RUN)
        self.seed = seed if chosen or self._earlier is None else self._earlier[0]

    def claim(self, plan: Plan, *settings: object) -> None:
        """For the run of this plan, under settings whose reprs say all about them."""
        run = VERSION, _FORMAT, self.seed.entropy, self.seed.spawn_key, settings
        mark = _fingerprint(plan, run)
        if self._earlier is None:
            self.keep(_RUN, (self.seed, mark))
        elif self._earlier[1] != mark:
            raise GerbilError(
                f"The checkpoint {os.fspath(self._given)!r} is of a run with other data, arguments "
                "or another version of gerbil. Repeat that call, or delete the folder to start "
                "anew."
            )
        for temporary in self.folder.glob(".*.part.*"):  # of a write that was killed
            temporary.unlink()

    def of_partition(self, number: int) -> "Folder":
        """For a partition that is imputed apart. Its worker calls this."""
        if not self._file(_RUN).exists():
            raise GerbilError(
                f"The workers cannot share the checkpoint {os.fspath(self._given)!r}. Name a "
                "folder that every machine has."
            )
        own = copy.copy(self)
        own.folder = self.folder / f"partition-{number}"
        own.folder.mkdir(exist_ok=True)
        return own

    def recall(self, name: str, required: bool = False) -> Any:
        if not (required or self._file(name).exists()):
            return None
        try:
            with archive.opened(self._file(name), _FORMAT) as (_, content):
                return _as_objects(content)
        except GerbilError as error:
            raise GerbilError(
                f"The checkpoint {os.fspath(self._given)!r} cannot be read. Delete the folder to "
                "start anew."
            ) from error

    def keep(self, name: str, value: Any) -> None:
        archive.write(self._file(name), _as_parts(value), _FORMAT, compressed=False)

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.interval = max(_LEAST_INTERVAL, _WORK_A_WRITE * (time.perf_counter() - began))

    def _file(self, name: str) -> Path:
        return self.folder / (name + _SUFFIX)


def _fingerprint(plan: Plan, settings: object) -> str:
    """Of all that an engine reads."""
    spec, table = plan.spec, plan_table(plan, {}, {}, {}).to_numpy().tolist()
    declared = (
        spec.analysis,
        spec.trial,
        spec.time,
        spec.weights,
        [*spec.bounds],
        [*spec.types],
        plan.by,
    )
    digest = hashlib.sha256(repr((settings, declared, table)).encode())
    for v in plan.variables:
        digest.update(repr((str(v.name), v.transform, v.low, v.high, sorted(v.unlinked))).encode())
        for array in (v.values, v.ineligible, v.ranges):
            digest.update(b"" if array is None else np.ascontiguousarray(array).data)
    for clusters in plan.clusters:
        digest.update(np.ascontiguousarray(clusters.codes).data)
    return digest.hexdigest()


def _as_parts(value: Any) -> Any:
    if not dataclasses.is_dataclass(value):
        return within(value, _as_parts)
    fields = {part.name: _as_parts(getattr(value, part.name)) for part in dataclasses.fields(value)}
    return Part(type(value).__name__, fields)


def _as_objects(value: Any) -> Any:
    if isinstance(value, Part):
        return _TAGS[value.tag](**within(value.fields, _as_objects))
    # BLAS may round by where an array lies.
    return aligned(value) if isinstance(value, np.ndarray) else within(value, _as_objects)
