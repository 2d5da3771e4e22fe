"""The law of the slowest decay behind a low barrier, by Gauss-Seidel sweeps on x M = rate x.

Each sweep sets x[i] = (the flux into i) / (its total rate - rate), which keeps x positive and treats tails like the
peak. Anderson's method (J. ACM 12, 547, 1965) combines the last few sweeps, in the logarithms. It needs no linear
solve. A small change proves nothing by itself: `perron` checks the result.
"""

import numpy as np

from mesolve._kernels import Bools, Floats, leaf
from mesolve.linalg.chain import Chain
from mesolve.linalg.iterative.equations import total_rates
from mesolve.linalg.iterative.rows import Block, doubles, row_product, rows_of
from mesolve.linalg.wide import Wide

_SWEEPS_PER_STEP, _DEPTH, _MOST_STEPS, _PATIENCE = 3, 12, 200, 25
_ROUGH_CHANGE, _ROUGH_STEPS = 0.05, 40
_SMALLEST, _MODERATE, _ROUNDING = 1e-250, 1e30, 1e-15


def rough_eigenvector(chain: Chain, members: Bools, mode: Bools) -> Wide | None:
    """Grown from the `mode`, so that tails which have not settled are too thin. None if the sweeps are slow."""
    rates = np.append(chain.rates.to_float(), chain.exits.to_float()[chain.exits.mantissa > 0])
    if not _MODERATE**-1 < chain.comm.min(rates) <= chain.comm.max(rates) < _MODERATE:
        return None
    law, change = smoothed_eigenvector(chain, Wide.of(members * (mode + _SMALLEST**0.5)), _ROUGH_CHANGE, _ROUGH_STEPS)
    return law if change <= _ROUGH_CHANGE else None


def smoothed_eigenvector(chain: Chain, law: Wide, tolerance: float, steps: int = _MOST_STEPS) -> tuple[Wide, float]:
    """A better `law`, and its last change. Stops once that is within `tolerance`, or stops falling."""
    out, exits = rows_of(chain), doubles(chain.exits)
    halo, comm, x = out.halo, out.halo.comm, law.to_float()
    present = np.flatnonzero(law.mantissa)
    if comm.min(x[present]) < _SMALLEST:
        return law, np.inf
    into, totals = out.transposed(), total_rates(out, exits)[0]
    slowest, logs = comm.min(totals[present]), np.log(x[present])
    # Differences of successive steps, and of their results. They only steer, so single precision is enough.
    changes, images = np.zeros((2, _DEPTH, present.size), np.float32)
    least, idle, change, image = np.inf, 0, logs, logs
    for step in range(steps):
        before = x[present]
        for _ in range(_SWEEPS_PER_STEP):
            flux, mass = comm.allreduce(np.array([x @ exits, x.sum()]))
            _sweep(into.inner, into.outer, totals, min(flux / mass, 0.999 * slowest), halo.fetch(x), x)
        x /= comm.allreduce(np.array([x.sum()]))
        earlier, change = change, np.log(x[present] / before)
        size = comm.max(np.abs(change), 0.0)
        least, idle = (size, 0) if size < 0.8 * least else (least, idle + 1)
        if not size < np.inf or comm.min(x[present]) < _SMALLEST:
            return law, np.inf
        if size <= max(tolerance, _ROUNDING) or idle > (_PATIENCE if size > 10 * _ROUNDING else 2):
            break
        # Half way, they must have come half of the way.
        if step == _MOST_STEPS // 2 and size**2 > max(tolerance, _ROUNDING):
            break
        if step:
            row = step % _DEPTH
            changes[row], images[row] = change - earlier, image + change
        weights = np.zeros(_DEPTH, np.float32)
        if step and size < 0.5:
            gram, target = (comm.allreduce(part) for part in (changes @ changes.T, changes @ change.astype(np.float32)))
            norms = np.sqrt(np.diag(gram), dtype=np.float64) + 1e-300
            weights[:] = np.linalg.lstsq(gram / norms / norms[:, np.newaxis], target / norms, rcond=1e-5)[0] / norms
        image = -np.clip(weights @ images, -1, 1).astype(np.float64)
        x[present] *= np.exp(image)
    return comm.normalised(Wide.of(x)), size


@leaf
def _sweep(inner: Block, outer: Block, totals: Floats, rate: float, ghosts: Floats, x: Floats) -> None:
    """Forwards, and then backwards."""
    for visit in range(2 * x.size):
        i = min(visit, 2 * x.size - 1 - visit)
        if x[i] > 0.0:
            time, flux = 1 / (totals[i] - rate), row_product(outer, i, ghosts) + row_product(inner, i, x)
            x[i] = flux * time if flux > 0.0 else x[i]
