"""The public `log_likelihood`, and what it keeps between calls."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from mesolve._kernels import Floats
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.studies.data.columns import Columns
from mesolve.studies.data.observations import EVENTS, LONG_RUN, PASSAGE_TIMES, Observations, read_observations
from mesolve.studies.data.tables import content_of, origin_of
from mesolve.studies.likelihood.events import events_of, usable
from mesolve.studies.likelihood.long_run import LongRunModel
from mesolve.studies.likelihood.passage import passage_law
from mesolve.studies.likelihood.segments import reduced, species_used
from mesolve.studies.likelihood.transitions import TransitionModel

_Value = TypeVar("_Value")
# A sampler may go back and forth between a few sets of data.
_MOST_KEPT = 8
_RECENT: dict[Hashable, "Likelihood"] = {}


def log_likelihood(
    scheme: Scheme, data: Any, *, kind: str | None = None, columns: Columns = None, until: str | None = None
) -> float:
    """The natural logarithm of the probability of `data` under `scheme`; minus infinity if that is impossible.

    `data` is a path, a pandas DataFrame or an xarray Dataset, of snapshots, long-run samples, trajectories or passage
    times. `kind` says which, where the columns do not, and `columns` maps its names to the scheme's. A trajectory's
    first row is taken as given, and long-run samples as independent. The work on the data is kept, so further calls
    with `scheme.with_values(...)` cost only the probabilities.
    """
    scheme = with_until(scheme, until)
    return likelihood_of(scheme, data, kind, columns)(scheme)


class Likelihood:
    """A function of the scheme, for fixed observations."""

    def __init__(self, data: Observations) -> None:
        self.data, self._weights = data, data.weights.astype(np.float64)
        self._long_run = LongRunModel(data) if data.kind == LONG_RUN else None
        self._models: dict[Hashable, TransitionModel] = {}

    def __call__(self, scheme: Scheme) -> float:
        return float((self.by_row(scheme) * self._weights).sum())

    def by_row(self, scheme: Scheme) -> Floats:
        data = self.data
        if self._long_run is not None:
            return self._long_run.log_probabilities(scheme)
        if data.kind == PASSAGE_TIMES:
            return passage_law(scheme, data.times).log_densities(data.hit)
        system = reduced(system_of(scheme), data.species)
        if data.kind == EVENTS:
            return events_of(system, data).log_densities(data.times.size)
        structure = system.structure
        key = (system.changes.tobytes(), system.start.tobytes(), system.conservation.free.tobytes())
        traits = (structure.time_dependent, structure.document.until is None, bool(system.draws or structure.resets))
        return _kept(self._models, (key, traits), lambda: TransitionModel(scheme, system, data)).log_probabilities(
            system
        )


def likelihood_of(scheme: Scheme, data: Any, kind: str | None, columns: Columns) -> Likelihood:
    system, origin = system_of(scheme), origin_of(data)
    data = content_of(data)
    structure = system.structure
    traits = (structure.time_dependent, bool(system.draws or structure.resets), *structure.reports)
    tables = (system.changes, system.reactants, species_used(system))
    key = (_digest(data), repr((kind, columns)), system.species, *(table.tobytes() for table in tables), traits)
    return _kept(
        _RECENT, key, lambda: Likelihood(usable(system, read_observations(system, data, origin, kind, columns)))
    )


def _kept(store: dict[Hashable, _Value], key: Hashable, make: Callable[[], _Value]) -> _Value:
    store[key] = value = store.pop(key, None) or make()
    for old in list(store)[:-_MOST_KEPT]:
        store.pop(old, None)
    return value


def _digest(data: Any) -> Hashable:
    """Of the content, so that data which were changed in place are read again."""
    names: object
    if isinstance(data, bytes):
        return hashlib.sha256(data).digest()
    if isinstance(data, list):
        return tuple(map(_digest, data))
    if isinstance(data, pd.DataFrame):
        names, parts = (data.columns.tolist(), data.index.names), [data.index.to_numpy(), data.to_numpy()]
    elif isinstance(data, xr.Dataset):
        names = [(name, part.dims) for name, part in data.variables.items()], data.attrs.get("runs_cut_short")
        parts = [part.values for part in data.variables.values()]
    else:
        return object()
    digest = hashlib.sha256(repr(names).encode())
    for part in parts:
        digest.update(repr((part.shape, part.dtype)).encode())
        digest.update(repr(part.tolist()).encode() if part.dtype.kind in "OT" else part.tobytes())
    return digest.digest()
