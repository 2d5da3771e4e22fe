"""The limit on the work of one call."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mesolve._errors import SchemeError

RAISE_THE_LIMIT = "MESOLVE_MAX_HOURS raises the limit."
_lowered = ContextVar("lowered", default=math.inf)


def allowed_seconds() -> float:
    """An hour, unless `MESOLVE_MAX_HOURS` says otherwise."""
    setting = os.environ.get("MESOLVE_MAX_HOURS") or "1"
    try:
        hours = float(setting)
    except ValueError:
        hours = math.nan
    if not hours > 0:
        raise SchemeError(f"MESOLVE_MAX_HOURS must be a positive number of hours, not {setting!r}.")
    return min(3600 * hours, _lowered.get())


@contextmanager
def limited_to(seconds: float) -> Iterator[None]:
    """A lower limit for each call inside: for the trial points of a search, which may be far harder than its start."""
    token = _lowered.set(seconds)
    try:
        yield
    finally:
        _lowered.reset(token)


def duration_text(seconds: float) -> str:
    units = (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{float(f'{seconds / length:.2g}'):g} {name}"
