"""Share runs among threads, stop them on Ctrl-C, and turn a failed run into an error."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np

from mesolve._errors import Error, SolveError
from mesolve._progress import progress
from mesolve.model.expressions import to_text
from mesolve.model.limits import MAX_COUNT
from mesolve.model.system import System
from mesolve.reference.simulation import tables
from mesolve.reference.simulation.jumps import MAX_CASCADE
from mesolve.reference.simulation.tables import Rules, Walker, new_walker
from mesolve.reference.simulation.thinning import MAX_IDLE_STEPS

Batch = Callable[[int, int], int]

_BATCHES_A_THREAD = 64
_POLL_SECONDS = 0.1


def share_runs(system: System, rules: Rules, runs: int, threads: int, prepare: Callable[[Walker], Batch]) -> None:
    """Each thread calls `prepare` once, and then what it returns on ranges of runs; that gives a status.

    The calling thread only waits, so it sees Ctrl-C at once, and the kernels watch a flag that it then sets.
    """
    stop, lock = np.zeros(1, np.bool_), threading.Lock()
    size = max(1, runs // (threads * _BATCHES_A_THREAD))
    firsts, done = iter(range(0, runs, size)), [0]

    def work() -> None:
        walker = new_walker(rules, stop)
        batch = prepare(walker)
        while not stop[0]:
            with lock:
                first = next(firsts, None)
            if first is None:
                return
            if (status := batch(first, min(first + size, runs))) and status != tables.STOPPED:
                raise failure(system, walker, status)
            with lock:
                done[0] += min(size, runs - first)

    with progress("simulating", runs) as bar, ThreadPoolExecutor(threads) as pool:
        try:
            pending, shown = {pool.submit(work) for _ in range(min(threads, runs))}, 0
            while pending:
                finished, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                bar.advance((now := done[0]) - shown)
                shown = now
        finally:
            stop[0] = True


def failure(system: System, walker: Walker, status: int) -> Error:
    """The error for a run that could not go on."""
    structure, culprit, time = system.structure, int(walker.tally[tables.CULPRIT]), float(walker.clock[tables.TIME])
    where = f"{system.state_text(walker.counts)}, t={time:g}"
    if status == tables.BAD_RATE:
        if 0 <= system.propensities(walker.counts, time)[0, culprit] < math.inf:
            return SolveError(f"the total rate overflows at {where}. Choose a larger unit of rate, or a lower ceiling.")
        return system.rate_error(culprit, walker.counts, time if structure.time_dependent else None)
    if status == tables.STALLED:
        return SolveError(
            f"no event came in {MAX_IDLE_STEPS:,} steps of time before {where}, nor could one be ruled out. "
            "Simplify the rates that mention t, above all terms that cancel, or give an earlier last time."
        )
    if status == tables.FULL:
        return SolveError(
            "a run visited more states than a histogram can hold. Shorten the duration, or sample with times=."
        )
    if status == tables.ENDLESS_RESETS:
        return structure.resets[int(np.argmax(walker.due))].source.place.error(
            f"the resets set each other off without end ({MAX_CASCADE:,} rounds) at {where}."
        )
    node = structure.expressions[culprit]
    if status == tables.BAD_CONDITION:
        return node.place.error(f"the condition '{to_text(node)[:60]}' is undefined (NaN) at {where}.")
    return node.place.error(
        f"the reset gives {system.evaluate(culprit, walker.counts, time)[0]:.15g} at {where}, "
        f"but a count must be a whole number from 0 to {MAX_COUNT:,}. To round down, write floor(...)."
    )
