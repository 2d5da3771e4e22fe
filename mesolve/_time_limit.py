"""The limit on the work of one call."""

import math
import os

from mesolve._errors import SchemeError

RAISE_THE_LIMIT = "MESOLVE_MAX_HOURS raises the limit."


def allowed_seconds() -> float:
    """An hour, unless `MESOLVE_MAX_HOURS` says otherwise."""
    setting = os.environ.get("MESOLVE_MAX_HOURS") or "1"
    try:
        hours = float(setting)
    except ValueError:
        hours = math.nan
    if not hours > 0:
        raise SchemeError(f"MESOLVE_MAX_HOURS must be a positive number of hours, not {setting!r}.")
    return 3600 * hours


def duration_text(seconds: float) -> str:
    units = (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{float(f'{seconds / length:.2g}'):g} {name}"
