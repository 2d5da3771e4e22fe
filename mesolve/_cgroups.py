"""The limits that Linux control groups, of version 1 or 2, put on this process.

Slurm, systemd and containers put a job in a group below the root, and a limit on any group above it binds it too.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# The files of each version: the limit, the usage, and the entries of memory.stat that count droppable file cache.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
)


def memory_left() -> float:
    """The bytes that the tightest group still allows, counting all its processes."""
    return _least("memory", _memory_left)


def cpu_quota() -> float:
    """The cores' worth of time that the tightest group allows."""
    return _least("cpu", _cpu_quota)


def _least(controller: str, limit_of: Callable[[Path], float]) -> float:
    """A group that has no such file, or says "max", sets no limit."""
    least = math.inf
    with suppress(OSError, ValueError):
        for folder in _groups(controller):
            with suppress(OSError, ValueError):
                least = min(least, limit_of(folder))
    return least


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, as far as they are mounted."""
    entries = [line.split(":", 2) for line in (_PROCESS / "cgroup").read_text().splitlines()]
    own = {name: PurePosixPath(path) for _, names, path in entries for name in names.split(",")}
    for line in (_PROCESS / "mountinfo").read_text().splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        is_version_1 = system[:1] == ["cgroup"] and controller in system[-1].split(",")
        group = own.get(controller) if is_version_1 else own.get("") if system[:1] == ["cgroup2"] else None
        if group is not None:
            # A container mounts its own group as the top, yet may be told the host's name for it.
            below = group.relative_to(mount[3]) if group.is_relative_to(mount[3]) else PurePosixPath()
            yield from (Path(mount[4], part) for part in (below, *below.parents))


def _memory_left(folder: Path) -> float:
    limit, usage, cache = _MEMORY_FILES[not (folder / "memory.max").exists()]
    left = int((folder / limit).read_text())
    with suppress(OSError, ValueError):
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        left -= int((folder / usage).read_text()) - sum(int(statistics.get(name, 0)) for name in cache)
    return max(left, 0)


def _cpu_quota(folder: Path) -> float:
    names = ["cpu.max"] if (folder / "cpu.max").exists() else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
    return quota / period if quota > 0 else math.inf
