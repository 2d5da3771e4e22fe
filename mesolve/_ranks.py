"""Whether this process is one of several that `mpiexec` started, found without starting MPI."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)
_alone = ContextVar("alone", default=False)


def launched_ranks() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    for rank, size in _VARIABLES:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def is_first_rank() -> bool:
    return launched_ranks()[0] == 0


def is_collective() -> bool:
    """Whether a call made now is shared with other ranks, which must all make it too."""
    return not _alone.get() and launched_ranks()[1] > 1


@contextmanager
def alone() -> Iterator[None]:
    """Inside, solver calls and `save` involve this rank only, as if there were no `mpiexec`."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)
