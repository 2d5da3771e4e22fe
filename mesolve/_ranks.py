"""Which processes share a call.

A call is shared on the communicator that the user has chosen. With none chosen, it is shared by all the ranks of
`mpiexec`, if they all turn up for the first call; in every other case the process works alone. MPI is not started
unless the environment shows an MPI job.
"""

import multiprocessing
import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Any

from mesolve._errors import SchemeError, SolveError

_RANK_AND_SIZE = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)
# Slurm's srun sets those for any tasks at all. Only an mpiexec sets one of these: Open MPI's, MPICH's and Intel's,
# Microsoft's, and Cray's.
_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "PMI_SMPD_KEY", "PALS_APID")
LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_")
_ARRIVAL_SECONDS = 20.0
_TAG = 32749

_UNCHOSEN: Any = object()
_chosen: ContextVar[Any] = ContextVar("communicator", default=_UNCHOSEN)
_latest_rank = 0


@contextmanager
def use_communicator(comm: Any) -> Iterator[None]:
    """Inside, solves and sweeps are shared by the ranks of this mpi4py communicator, which must all make each call.

    With None, or `MPI.COMM_SELF`, this process works alone:

        with mesolve.use_communicator(None):
            result = mesolve.solve(scheme.with_values(N=100 + rank))
    """
    mpi = sys.modules.get("mpi4py.MPI")
    if comm is not None and not (mpi and isinstance(comm, mpi.Intracomm) and comm != mpi.COMM_NULL):
        raise SchemeError(f"use_communicator takes an mpi4py intracommunicator or None, not {comm!r:.60}.")
    token = _chosen.set(comm if comm is not None and comm.size > 1 else None)
    try:
        yield
    finally:
        _chosen.reset(token)


def alone() -> AbstractContextManager[None]:
    return use_communicator(None)


def shared_communicator() -> Any:
    """The mpi4py communicator of a call made now; None if it is this process's own."""
    global _latest_rank
    if (comm := _chosen.get()) is _UNCHOSEN:
        comm = _world() if is_mpi_job() and not _is_worker() else None
    if comm is not None:
        _latest_rank = comm.rank
    return comm


def is_first_rank() -> bool:
    """Whether this process prints and writes. It does unless it has really shared its work with a rank before it."""
    comm = _chosen.get()
    return bool((_latest_rank if comm is _UNCHOSEN else 0 if comm is None else comm.rank) == 0)


def launched_ranks() -> tuple[int, int]:
    """This process's number and the number of processes, by the environment. They need not be an MPI job."""
    for rank, size in _RANK_AND_SIZE:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def is_mpi_job() -> bool:
    """Whether this process is one of several ranks. `MESOLVE_MPI`, 1 or 0, settles what the launcher leaves open."""
    setting = os.environ.get("MESOLVE_MPI", "")
    if setting not in ("", "0", "1"):
        raise SchemeError(f"MESOLVE_MPI must be 0 or 1, not {setting!r:.60}.")
    if setting == "0" or launched_ranks()[1] == 1 or multiprocessing.parent_process() is not None:
        return False
    return setting == "1" or any(name in os.environ for name in _MPIEXEC) or has_started_ranks()


def has_started_ranks() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1)


def _is_worker() -> bool:
    """In a thread, or anywhere under mpi4py's pools, the other ranks are busy with something else."""
    if threading.current_thread() is not threading.main_thread():
        return True
    modules = (frame.f_globals.get("__package__") for frame, _ in traceback.walk_stack(sys._getframe()))
    return "mpi4py.futures" in modules


@cache
def _world() -> Any:
    if find_spec("mpi4py") is None:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise SolveError(f"mpi4py could not be loaded ({error}). To do without it, set MESOLVE_MPI=0.") from error
    if MPI.COMM_WORLD.size != launched_ranks()[1]:
        raise SolveError(
            f"{launched_ranks()[1]} ranks were started, but mpi4py sees {MPI.COMM_WORLD.size}. Use the mpiexec of "
            "the MPI library that mpi4py and PETSc were built with; or for separate tasks, set MESOLVE_MPI=0."
        )
    if _all_arrive(MPI.COMM_WORLD):
        return MPI.COMM_WORLD
    print(
        f"mesolve: not every rank made this call within {_ARRIVAL_SECONDS:g} s, so rank {MPI.COMM_WORLD.rank} works "
        "alone from now on. To choose, use mesolve.use_communicator.",
        file=sys.stderr,
    )
    return None


def _all_arrive(world: Any) -> bool:
    """The first rank invites the others, and then gives every one the same verdict, even one that comes late.

    A collective call cannot be used, since it cannot be withdrawn.
    """
    deadline = time.monotonic() + _ARRIVAL_SECONDS

    def hears_from(rank: int) -> bool:
        while not world.iprobe(rank, _TAG):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return bool(world.recv(source=rank, tag=_TAG))

    if world.rank:
        if not hears_from(0):
            return False
        world.send(True, 0, _TAG)
        return bool(world.recv(source=0, tag=_TAG))
    others = range(1, world.size)
    for rank in others:
        post(world, True, rank, _TAG)
    verdict = all(map(hears_from, others))
    for rank in others:
        post(world, verdict, rank, _TAG)
    return verdict


_posted: list[Any] = []


def post(comm: Any, message: object, rank: int, tag: int) -> None:
    """Send a message that may never be received. Its buffer must outlive the call."""
    _posted.append(comm.isend(message, rank, tag))
