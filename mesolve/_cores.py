"""How many cores there are to work on."""

import math
import os

from mesolve._cgroups import cpu_quota


def usable_cores() -> int:
    """The cores that this process may run on, capped by its control group's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))
