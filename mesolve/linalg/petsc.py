"""Start PETSc and SLEPc on first use, or say how to install them."""

import importlib.util
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mesolve._errors import SolveError
from mesolve._ranks import LAUNCHER_PREFIXES, has_started_ranks, is_mpi_job
from mesolve.linalg.communicator import Communicator

HOW_TO_INSTALL = (
    "Install them with 'conda install -c conda-forge petsc4py slepc4py mpi4py', or build them by running "
    "scripts/setup in a checkout of mesolve; docs/petsc.md has the details."
)
# PETSc would report an ordinary request to stop, or a closed pipe, as a crash.
_ARGUMENTS = ["mesolve", "-no_signal_handler"]


# PETSc is not safe for threads. Hold this while using it.
LOCK = threading.RLock()


@cache
def is_installed() -> bool:
    """Whether they are there, in real double precision; found without starting PETSc."""
    try:
        if not all(importlib.util.find_spec(name) for name in ("petsc4py", "slepc4py")):
            return False
        import petsc4py
    except (ImportError, ValueError):
        return False
    with suppress(OSError):
        build = petsc4py.get_config()
        header = Path(build["PETSC_DIR"], build["PETSC_ARCH"], "include", "petscconf.h").read_text()
        return not re.search(r"#define PETSC_USE_(COMPLEX|REAL_(?!DOUBLE))", header)
    return True


def is_available() -> bool:
    """Whether `auto` may use it.

    PETSc starts once. If only some ranks had started it, the others would wait for them when the script imports it.
    """
    if not is_installed() or (is_mpi_job() and not _is_running() and not has_eigensolver_options()):
        return False
    try:
        libraries()
    except SolveError:
        return False
    return True


def _is_running() -> bool:
    return "petsc4py.PETSc" in sys.modules


def has_eigensolver_options() -> bool:
    """Whether the user has put an -eps_ option in PETSc's database; found without starting PETSc."""
    if "-eps_" in os.environ.get("PETSC_OPTIONS", ""):
        return True
    module = sys.modules.get("petsc4py.PETSc")
    return bool(module and module.Sys.isInitialized() and any(k.startswith("eps_") for k in module.Options().getAll()))


@cache
def libraries() -> tuple[Any, Any]:
    """The modules PETSc and SLEPc."""
    try:
        with LOCK:
            _start()
            from petsc4py import PETSc
            from slepc4py import SLEPc
    except ImportError as error:
        raise SolveError(f"PETSc and SLEPc could not be loaded ({error}). {HOW_TO_INSTALL}") from error
    if PETSc.ScalarType().dtype.name != "float64":
        raise SolveError(f"mesolve needs a PETSc built for real double precision. {HOW_TO_INSTALL}")
    return PETSc, SLEPc


def _start() -> None:
    """On this process alone: the others may never need PETSc."""
    import petsc4py

    if is_mpi_job() or has_started_ranks():
        from mpi4py import MPI

        petsc4py.init(_ARGUMENTS, comm=MPI.COMM_SELF)
        return
    # A task of a farm has the launcher's variables, by which MPI would try to join the other tasks.
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith(LAUNCHER_PREFIXES)}
    try:
        petsc4py.init(_ARGUMENTS)
    finally:
        os.environ.update(hidden)


def start_if_asked(comm: Communicator, is_asked: bool) -> None:
    """Start it on all ranks, even if only one is going to use it."""
    if (is_asked or has_eigensolver_options()) and is_installed():
        start_together(comm)


def start_together(comm: Communicator) -> None:
    """Start PETSc on all these ranks as one, so that `-log_view` reports on them all; unless it runs already."""
    if comm.size > 1 and not any(comm.allgather(_is_running())):
        import petsc4py

        petsc4py.init(_ARGUMENTS, comm=comm.mpi)
    libraries()


def communicator(comm: Communicator) -> Any:
    """As PETSc takes it."""
    return libraries()[0].COMM_SELF if comm.mpi is None else comm.mpi


@contextmanager
def explained() -> Iterator[None]:
    """Turn PETSc's errors, which nearly always come from a user's options, into `SolveError`."""
    try:
        yield
    except libraries()[0].Error as error:
        raise SolveError(
            f"PETSc failed. Check its options, and that it was built with what they name.\n{error}"
        ) from error
