"""Start PETSc and SLEPc on first use, or say how to install them."""

import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from mesolve._errors import SolveError
from mesolve._ranks import launched_ranks
from mesolve.linalg.communicator import Communicator

HOW_TO_INSTALL = (
    "Install them with 'conda install -c conda-forge petsc4py slepc4py mpi4py', or build them by running "
    "scripts/setup in a checkout of mesolve; docs/petsc.md has the details."
)
# PETSc would report an ordinary request to stop, or a closed pipe, as a crash.
_ARGUMENTS = ["mesolve", "-no_signal_handler"]


@cache
def is_installed() -> bool:
    try:
        return all(importlib.util.find_spec(name) for name in ("petsc4py", "slepc4py"))
    except (ImportError, ValueError):
        return False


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
        import petsc4py

        comm = None
        if launched_ranks()[1] > 1:
            # Starting on the whole communicator would wait for ranks that may never need PETSc.
            from mpi4py import MPI

            comm = MPI.COMM_SELF
        petsc4py.init(_ARGUMENTS, comm=comm)
        from petsc4py import PETSc
        from slepc4py import SLEPc
    except ImportError as error:
        raise SolveError(f"PETSc and SLEPc could not be loaded ({error}). {HOW_TO_INSTALL}") from error
    if PETSc.ScalarType().dtype.name != "float64":
        raise SolveError(f"mesolve needs a PETSc built for real double precision. {HOW_TO_INSTALL}")
    return PETSc, SLEPc


def start_together(comm: Communicator) -> None:
    """Start PETSc on all these ranks as one, so that `-log_view` reports on them all; unless it runs already."""
    if comm.size > 1 and not any(comm.allgather("petsc4py.PETSc" in sys.modules)):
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
