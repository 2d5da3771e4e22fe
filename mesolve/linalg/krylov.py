"""The largest eigenvalues of an operator, from SLEPc's Krylov-Schur or from SciPy's ARPACK."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.linalg import petsc
from mesolve.linalg.communicator import SERIAL, Communicator

Operator = Callable[[Floats], Floats]


class KrylovOptions(NamedTuple):
    """How many eigenvalues to find, with how many basis vectors and restarts, and to what residual."""

    wanted: int
    basis: int
    restarts: int
    tolerance: float = 1e-14


class Eigenpairs(NamedTuple):
    """The values that converged, largest in modulus first, and the real part of the first one's vector."""

    values: NDArray[np.complex128]
    vector: Floats


class Eigensolver:
    """`choice` is "auto", "petsc" or "scipy". `engine` and `name` record what has really run."""

    def __init__(self, choice: str) -> None:
        if choice == "petsc" and not petsc.is_installed():
            lack = "which are not installed in real double precision"
            raise SolveError(f'engine="petsc" needs PETSc and SLEPc, {lack}. {petsc.HOW_TO_INSTALL}')
        self._choice = choice
        self.engine = "scipy"
        self.name = "inverse iteration"

    @property
    def insists(self) -> bool:
        """Whether SLEPc is to run even where inverse iteration has already converged."""
        return self._choice == "petsc" or (petsc.has_eigensolver_options() and self._uses_slepc())

    def _uses_slepc(self) -> bool:
        return self._choice == "petsc" or (self._choice == "auto" and petsc.is_available())

    def eigenpairs(
        self, operator: Operator, start: Floats, options: KrylovOptions, comm: Communicator = SERIAL
    ) -> Eigenpairs:
        """Vectors run over this rank's entries. Several ranks need SLEPc."""
        total = sum(comm.allgather(start.size))
        options = options._replace(wanted=min(options.wanted, total), basis=min(options.basis, total))
        if self._uses_slepc():
            with petsc.LOCK:
                pairs, kind = _slepc(operator, start, options, comm, total)
            self.engine, self.name = "petsc", f"SLEPc {kind}"
            return pairs
        # ARPACK needs two more basis vectors than eigenvalues.
        if options.basis < options.wanted + 2:
            self.name = "LAPACK"
            return _sorted(*np.linalg.eig(np.array([operator(unit) for unit in np.eye(start.size)]).T))
        self.name = "ARPACK"
        from mesolve.linalg.frontal.task_pool import serial_blas

        # Between ARPACK's calls its threads would spin, on the cores that the solves need.
        with serial_blas():
            return _arpack(operator, start, options)


def _sorted(values: NDArray[Any], vectors: NDArray[Any]) -> Eigenpairs:
    order = np.argsort(-np.abs(values), kind="stable")
    return Eigenpairs(values[order].astype(np.complex128), vectors[:, order[0]].real if order.size else np.empty(0))


def _arpack(operator: Operator, start: Floats, options: KrylovOptions) -> Eigenpairs:
    from scipy.sparse import linalg

    shell = linalg.LinearOperator((start.size, start.size), lambda v: operator(np.ravel(v)), dtype=np.float64)
    try:
        return _sorted(
            *linalg.eigs(
                shell, options.wanted, v0=start, ncv=options.basis, maxiter=options.restarts, tol=options.tolerance
            )
        )
    except linalg.ArpackNoConvergence as partial:
        return _sorted(partial.eigenvalues, partial.eigenvectors)
    except linalg.ArpackError:
        return _sorted(np.empty(0), np.empty((start.size, 0)))


class _Shell:
    """No exception may pass through SLEPc. After one, all ranks act as the identity, which ends the search."""

    def __init__(self, operator: Operator, comm: Communicator) -> None:
        self._operator, self._comm = operator, comm
        self.failure: BaseException | None = None

    def mult(self, matrix: Any, vector: Any, product: Any) -> None:
        product.array[:] = vector.array_r
        if self.failure is None:
            try:
                with self._comm.collective():
                    product.array[:] = self._operator(vector.array_r)
            except BaseException as error:
                self.failure = error


def _slepc(
    operator: Operator, start: Floats, options: KrylovOptions, comm: Communicator, total: int
) -> tuple[Eigenpairs, str]:
    (PETSc, SLEPc), shell = petsc.libraries(), _Shell(operator, comm)
    comm.barrier()
    with ExitStack() as owned:
        matrix = PETSc.Mat().createPython(((start.size, total),) * 2, shell, comm=petsc.communicator(comm))
        solver, vector = SLEPc.EPS().create(comm=petsc.communicator(comm)), matrix.createVecRight()
        for thing in (matrix, solver, vector):
            owned.callback(thing.destroy)
        vector.array[:] = start
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(nev=options.wanted, ncv=options.basis)
        solver.setTolerances(options.tolerance, options.restarts)
        solver.setInitialSpace(vector)
        try:
            solver.setFromOptions()
            solver.solve()
        except PETSc.Error as error:
            raise SolveError(f'SLEPc failed. Check its options, or use engine="scipy".\n{error}') from error
        finally:
            if shell.failure is not None:
                raise shell.failure
        values = np.array([solver.getEigenvalue(k) for k in range(solver.getConverged())], np.complex128)
        if values.size:
            solver.getEigenvector(0, vector)
        return Eigenpairs(values, vector.array_r.copy()), solver.getType()
