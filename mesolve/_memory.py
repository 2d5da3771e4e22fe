"""Refuse work that would not fit in memory, before it starts."""

import os

import psutil

from mesolve._cgroups import memory_left
from mesolve._errors import SchemeError, TooLargeError

_GIGABYTE = 1e9
_ALWAYS_FITS = 1e6


def available_bytes() -> float:
    """Free memory, capped by the control group's limit and by `MESOLVE_MEMORY_GB`."""
    limits = [float(psutil.virtual_memory().available), memory_left()]
    if setting := os.environ.get("MESOLVE_MEMORY_GB"):
        try:
            limits.append(float(setting) * _GIGABYTE)
        except ValueError:
            raise SchemeError(f"MESOLVE_MEMORY_GB must be a number of gigabytes, not {setting!r}") from None
    return min(limits)


def require_memory(needed: float, purpose: str, alternatives: str) -> None:
    """Raise `TooLargeError`, with both figures and the alternatives, unless `needed` bytes are free."""
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise TooLargeError(
            f"{purpose} needs about {needed / _GIGABYTE:.3g} GB of memory, "
            f"and {available / _GIGABYTE:.3g} GB is available. {alternatives}"
        )
