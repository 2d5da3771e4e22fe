"""Run again with ever smaller leaks, until the moments of the reports have settled."""

from collections.abc import Callable

import numpy as np

from mesolve._errors import Error
from mesolve.solvers.evolution.leaks import MOMENT_SLACK
from mesolve.solvers.evolution.time_loop import TimeLoop

# The propagators drop what is below 1e-300.
_LEAST_LEAK = 1e-270


def settle_reports(first: TimeLoop, run: Callable[[float], TimeLoop]) -> str | None:
    """Correct the reports' moments in `first`. Those that do not settle become NaN, and the reason is returned.

    A moment is settled if no state of the window could upset it. Failing that, the last run must agree with the one
    before, and leave a negligible tail.
    """
    projection, loop = first.rates.projection, first
    system, rows, leak = projection.builder.system, projection.leak_estimate.rows, projection.most_leak
    count, allowed = len(system.species), np.log10(MOMENT_SLACK * projection.atol)
    result = first.recorder.moments[..., count:]
    # A time that is not checked takes the worse of the checks on either side.
    every = np.arange(len(result))
    sides = [np.maximum(np.searchsorted(rows, every, "right") - 1, 0), np.searchsorted(rows, every)]
    before, settled = result.copy(), np.zeros(result.shape, np.bool_)
    reason = f"it depends on probabilities below {_LEAST_LEAK:g}, or is infinite"
    while True:
        errors, found = loop.report_errors, loop.recorder.moments[..., count:].copy()
        errors.add_leaks()
        window, support, tail, sizes = (
            x[sides].max(axis=0) for x in (errors.window, errors.support, errors.tail, errors.sizes)
        )
        with np.errstate(all="ignore"):
            mass = np.log10(first.recorder.errors)[:, np.newaxis, np.newaxis] if loop is first else np.log10(1e3 * leak)
            change = mass + support if loop is first else np.log10(np.abs(found - before)) - sizes
        likely = np.logical_and.accumulate((np.maximum(tail, change) <= allowed) & np.isfinite(found), axis=1)
        result[~settled] = np.where(likely, found, np.nan)[~settled]
        settled |= (likely & (mass + window <= allowed)) | ~np.isfinite(found)
        is_costly = loop is not first and loop.rates.seconds > 1 + first.rates.seconds
        if settled.all() or leak <= _LEAST_LEAK or (is_costly and (settled | likely).all()):
            break
        try:
            before, loop = found, run(leak := max(leak * min(leak, 1e-15), _LEAST_LEAK))
        except Error as error:
            reason = f"it depends on rare states, and on the way to those, {str(error).rstrip('.')}"
            break
    notes = [
        f"the {('mean and variance', 'variance')[int(not lost[:, 0].any())]} of {name} at "
        f"{lost.any(axis=1).sum():,} of the times, first at t={first.recorder.times[lost.any(axis=1)][0]:g}: "
        + ("it is not finite in doubles at a state that is reached" if (lost & settled[..., k]).any() else reason)
        for k, name in enumerate(system.structure.reports)
        if (lost := np.isnan(result[..., k])).any()
    ]
    return "; ".join(notes) or None
