"""PETSc's Krylov solver on one scaled matrix, preconditioned by multigrid on the lumped chains."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.linalg import petsc
from mesolve.linalg.communicator import Halo
from mesolve.linalg.iterative.aggregation import OVERCORRECTION, Lumping
from mesolve.linalg.iterative.multigrid import MOST_ITERATIONS
from mesolve.linalg.iterative.rows import Block, Rows


class KspSolver:
    """PETSc works on the matrix's own arrays. Its options database has the last word on every setting."""

    def __init__(self, matrix: Rows, weights: Floats, steps: list[Lumping]) -> None:
        self._petsc, self._comm = petsc.libraries()[0], matrix.halo.comm
        self._owned = ExitStack()
        self._comm.barrier()
        operator = self._square(matrix)
        self._ksp = ksp = self._own(self._petsc.KSP().create(petsc.communicator(self._comm)))
        self._x, self._b = map(self._own, operator.createVecs())
        ksp.setOperators(operator)
        ksp.setType("bcgs")
        ksp.setPCSide(self._petsc.PC.Side.RIGHT)
        ksp.setTolerances(atol=0.0, divtol=1e12, max_it=MOST_ITERATIONS)
        if self._petsc.Options().getString("pc_type", "mg") == "mg":
            self._use_multigrid(ksp.getPC(), matrix, operator, weights, steps)
        with petsc.explained():
            ksp.setFromOptions()
        self.name = f"{ksp.getType()} with {ksp.getPC().getType()}"

    def solve(self, source: Floats, reduction: float) -> tuple[Floats, int]:
        """The solution and the number of iterations. Whether it is good enough is for the caller to judge."""
        size = self._comm.max(np.abs(source), 0.0)
        if not 0 < size < np.inf:
            return np.zeros_like(source), 0
        self._b.array[:] = source / size
        self._ksp.setTolerances(rtol=self._petsc.Options().getReal("ksp_rtol", reduction))
        self._comm.barrier()
        with petsc.explained():
            self._ksp.solve(self._b, self._x)
        return self._x.array_r * size, self._ksp.getIterationNumber()

    def close(self) -> None:
        """Collective, like the constructor."""
        self._comm.barrier()
        self._owned.close()

    def _own(self, thing: Any) -> Any:
        self._owned.callback(thing.destroy)
        return thing

    def _use_multigrid(self, pc: Any, matrix: Rows, operator: Any, weights: Floats, steps: list[Lumping]) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(steps) + 1)
        pc.setMGCycleType(self._petsc.PC.MGCycleType.W)
        for level, step in zip(range(len(steps), 0, -1), steps, strict=True):
            smoother, fine, ones = pc.getMGSmoother(level), matrix.halo, np.ones(matrix.halo.size)
            smoother.setOperators(operator)
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)
            smoother.getPC().setType("bjacobi")
            shares, weights = step.shares(weights, ones)
            restriction = Block(step.starts, step.members, shares[step.members])
            interpolation = Block(np.arange(fine.size + 1, dtype=np.int32), step.labels, OVERCORRECTION * ones)
            pc.setMGRestriction(level, self._matrix(step.halo, fine, restriction))
            pc.setMGInterpolation(level, self._matrix(fine, step.halo, interpolation))
            matrix = _sorted(step.lumped(matrix, shares, ones))
            operator = self._square(matrix)
        pc.getMGCoarseSolve().setOperators(operator)

    def _square(self, matrix: Rows) -> Any:
        outer = matrix.outer.starts, matrix.halo.ghosts[matrix.outer.columns], matrix.outer.values
        return self._matrix(matrix.halo, matrix.halo, matrix.inner, outer)

    def _matrix(self, rows: Halo, columns: Halo, inner: Block, outer: tuple[Any, Any, Any] | None = None) -> Any:
        """The columns of `outer` are global numbers."""
        index = self._petsc.IntType
        if columns.total > np.iinfo(index).max:
            raise SolveError(f"{columns.total:,} states need a PETSc built with --with-64-bit-indices.")
        outer = outer or Block(np.zeros(rows.size + 1, np.int32), np.empty(0, np.int32), np.empty(0))
        blocks = [(np.asarray(i, index), np.asarray(j, index), values) for i, j, values in (inner, outer)]
        sizes = (rows.size, rows.total), (columns.size, columns.total)
        arrays = blocks[0] if self._comm.size == 1 else tuple(blocks)
        self._comm.barrier()
        return self._own(self._petsc.Mat().createAIJWithArrays(sizes, arrays, comm=petsc.communicator(self._comm)))


def _sorted(matrix: Rows) -> Rows:
    halo = matrix.halo
    return Rows(Block.of(matrix.inner.matrix(halo.size)), Block.of(matrix.outer.matrix(halo.ghosts.size)), halo)
