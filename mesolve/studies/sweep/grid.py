"""The points of a sweep: the product of its axes, numbered with the last axis running fastest."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mesolve._errors import SchemeError
from mesolve._kernels import Floats
from mesolve.model.expressions import mentions, number_text
from mesolve.model.places import suggestion
from mesolve.model.scheme import Scheme, remarks_of, system_of
from mesolve.model.tokens import plain_name

MAX_POINTS = 10_000_000

# A key is a parameter's name, or a tuple of names that move together.
Axes = Mapping[Any, Any]


@dataclass(frozen=True, slots=True)
class Axis:
    """`values` has a row for each position along the axis, and a column for each name."""

    names: tuple[str, ...]
    values: Floats

    @property
    def dimension(self) -> str:
        return "_".join(self.names)


class Grid:
    def __init__(self, scheme: Scheme, axes: Axes) -> None:
        if not isinstance(axes, Mapping):
            raise SchemeError(f"the grid maps names to values, such as {{'N': [10, 20]}}; got {axes!r:.60}.")
        self._species = system_of(scheme).species
        self.axes = [_axis(scheme, key, values) for key, values in axes.items()]
        self.names = [name for axis in self.axes for name in axis.names]
        self.dims = tuple(axis.dimension for axis in self.axes)
        self.shape = tuple(len(axis.values) for axis in self.axes)
        self.size = math.prod(self.shape)
        labels = [*self.names, *(axis.dimension for axis in self.axes if len(axis.names) > 1)]
        if repeated := [name for name in labels if labels.count(name) > 1]:
            raise SchemeError(f"the grid names {repeated[0]} twice.")
        if self.size > MAX_POINTS:
            raise SchemeError(f"the grid has {self.size:,} points, and the most is {MAX_POINTS:,}. Split the sweep.")

    def rows(self, points: Sequence[int]) -> list[list[float]]:
        """For each numbered point, the value of each of `names`."""
        if not self.axes:
            return [[] for _ in points]
        positions = np.unravel_index(points, self.shape)
        rows: list[list[float]] = np.hstack([a.values[p] for a, p in zip(self.axes, positions, strict=True)]).tolist()
        return rows

    def __iter__(self) -> Iterator[dict[str, float]]:
        return (dict(zip(self.names, self.rows([point])[0], strict=True)) for point in range(self.size))

    def coordinates(self) -> dict[str, Any]:
        coords = {}
        for axis in self.axes:
            for name, values in zip(axis.names, axis.values.T, strict=True):
                is_whole = bool((values == np.round(values)).all() and np.abs(values).max() < 2**53)
                meaning = f"start count of {name}" if name in self._species else f"parameter {name}"
                coords[name] = (axis.dimension, values.astype(np.int64 if is_whole else float), {"long_name": meaning})
        return coords

    def refuse_clash(self, results: Iterable[str]) -> None:
        for name in results:
            if name in self.names or name in self.dims:
                raise SchemeError(
                    f"'{name}' is the name of a result variable, so it cannot be swept. "
                    f"Rename it in the scheme, say to '{name.title()}'."
                )


def point_text(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={number_text(value)}" for name, value in values.items())


def without_moving(attrs: dict[str, Any], scheme: Scheme, names: Iterable[str]) -> dict[str, Any]:
    """A scheme's provenance, less the parameters and start counts that change with `names`."""
    structure, moving = system_of(scheme).structure, set(names)
    for name, definition in structure.names.constants.items():
        if any(used.name in moving for used in mentions(definition)):
            moving.add(name)
    dropped = {f"parameter_{name}" for name in moving}
    # A lone species with no start count of its own starts wherever its reactions allow.
    is_implied = len(structure.species) == 1 and structure.species[0] not in structure.document.definitions
    if is_implied or moving.intersection(structure.species):
        dropped.add("start")
    return {name: value for name, value in attrs.items() if name not in dropped}


def _axis(scheme: Scheme, key: object, values: Any) -> Axis:
    keys = key if isinstance(key, tuple) else (key,)
    if not keys or not all(isinstance(name, str) for name in keys):
        raise SchemeError(f"a grid's key is a parameter's name, or a tuple of names that move together; got {key!r}.")
    known = system_of(scheme).structure.names.defined
    names = tuple(remarks_of(scheme).id_of(plain_name(name), known) for name in keys)
    for name in names:
        if name not in known:
            raise SchemeError(f"unknown parameter '{name}'. {suggestion(name, known)}")
    label, table = ", ".join(names), _table(values)
    if table is not None and table.ndim == 1 and len(names) == 1:
        table = table[:, None]
    if table is None or table.ndim != 2 or table.shape[1] != len(names) or not table.size:
        wanted = "numbers" if len(names) == 1 else f"tuples of {len(names)} numbers"
        raise SchemeError(f"the values of {label} must be a list of one or more {wanted}, not {values!r:.60}.")
    if not np.isfinite(table).all():
        raise SchemeError(f"the values of {label} must be finite.")
    distinct, counts = np.unique(table, axis=0, return_counts=True)
    if counts.max() > 1:
        raise SchemeError(f"the grid has {point_text(dict(zip(names, distinct[counts.argmax()], strict=True)))} twice.")
    return Axis(names, table)


def _table(values: Any) -> Floats | None:
    if isinstance(values, range) and len(values) > MAX_POINTS:
        raise SchemeError(f"an axis has {len(values):,} points, and the most is {MAX_POINTS:,}. Split the sweep.")
    if isinstance(values, str | bytes | Mapping):
        return None
    try:
        table = np.array(values if hasattr(values, "__array__") else list(values))
        return table.astype(float) if table.dtype.kind in "iufO" else None
    except (TypeError, ValueError, OverflowError):
        return None
