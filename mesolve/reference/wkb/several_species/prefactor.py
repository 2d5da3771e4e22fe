"""The prefactor of the rate of escape along one optimal path.

The rate is the flux of (quasi-stationary law) x (committor) through any surface across the path. The law is
K exp(-S) and the committor L exp(S~). The Hessians M of S and M~ of S~ both obey the Riccati equation

    dM/dt = -(H_nn + H_pn' M + M H_pn + M H_pp M),

and the amplitudes obey the transport equations

    d log K / dt = -H_pp:M / 2 - tr H_pn + H1,        d log L / dt = -H_pp:M~ / 2 - H1

(Maier and Stein, SIAM J. Appl. Math. 57, 752, for diffusions). M and K run forward from the Gaussian law at the stable
state, and M~ and L backward from the end. With V an orthonormal basis across dn/dt, wherever they meet,

    rate = K L exp(-action) |dn/dt| (2 pi)^((d-1)/2) / sqrt(det V'(M - M~)V).

The path is a minimum of the action only if M and M~ stay finite and that matrix is positive definite.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA
from scipy.linalg import null_space

from mesolve._kernels import Floats
from mesolve.reference.wkb.several_species.orbit import DEGREE, NODES, Orbit, OrbitSolver, Plane
from mesolve.reference.wkb.several_species.portrait import LSODA_LOCK

# The two halves meet where these shares of the action have been spent.
_MEETINGS = np.array([0.002, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.998])
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_MOST_STEPS, _DIVERGED = 100_000, 1e12


class Prefactor(NamedTuple):
    """`spread` is how far the logarithm differs between the meeting points. Both are NaN if there is none."""

    log: float = math.nan
    spread: float = math.nan
    minimum: bool = True


def prefactor(solver: OrbitSolver, orbit: Orbit, offset: float) -> Prefactor:
    """For an orbit whose ends are within `offset` of the fixed points. On a plane it takes L = 1."""
    frame, d, end = solver.frame, solver.frame.size, solver.end
    at = frame.derivatives(orbit.x)
    coefficients = np.column_stack([at.hessian.reshape(len(orbit.x), -1), at.next_order])
    transport = _Transport(orbit.mesh, _TO_POWERS @ orbit.by_interval(coefficients), d, max(offset / 30, 1e-9))
    meetings = np.interp(_MEETINGS * orbit.spent[-1], np.maximum.accumulate(orbit.spent), orbit.mesh)
    ends_at_saddle = not isinstance(end, Plane) and not end.x[d:].any()
    stops, last = meetings[::-1], len(orbit.x) - 1
    if ends_at_saddle:
        last = int(np.flatnonzero(np.abs(orbit.x / orbit.extent)[:, d:].max(axis=1) > 3 * offset)[-1])
        stops = np.append(orbit.times[last], stops)
    hessian = _across_plane(end, frame.flow(at.gradient)[-1]) if isinstance(end, Plane) else end.hessian
    forward = transport.solved(solver.start.hessian, orbit.mesh[0], meetings)
    backward = transport.solved(hessian, orbit.mesh[-1], stops)
    if isinstance(forward, Prefactor):
        return forward
    if isinstance(backward, Prefactor):
        return backward
    constant = (np.linalg.slogdet(solver.start.hessian)[1] - math.log(2 * math.pi)) / 2
    if ends_at_saddle:
        # There the committor is Phi(-z), so that L = 1 / (z sqrt(2 pi)), p = -z grad z and M~ = -grad z grad z'.
        depth = np.linalg.norm(orbit.x[last, d:]) / np.sqrt(-np.trace(backward[0, :-1].reshape(d, d)))
        constant -= backward[0, -1] + np.log(depth * math.sqrt(2 * math.pi))
    logs = []
    velocities = frame.derivatives(orbit.at(meetings)).gradient[:, d:]
    for law, committor, velocity in zip(forward, backward[::-1], velocities, strict=False):
        across = null_space(velocity[None])
        curvatures = np.linalg.eigvalsh(across.T @ (law - committor)[:-1].reshape(d, d) @ across)
        if (curvatures <= 0).any():
            return Prefactor(minimum=False)
        logs.append(
            constant + law[-1] + committor[-1] + np.log(np.linalg.norm(velocity)) - np.log(curvatures).sum() / 2
        )
    return Prefactor(float(np.median(logs)), float(np.ptp(logs)))


def log_overshoot(steps: Floats, rates: Floats) -> float:
    """log L on a threshold, for a count that moves towards it by these whole steps at these rates.

    The committor is a sum of z^k over the roots |z| > 1 of sum(rate (z^step - 1)) = 0, and is 1 on each level k that a
    jump can land on. L is the weight of the smallest root, from Lagrange's formula.
    """
    steps, rates = np.round(steps[rates > 0]).astype(np.int64), rates[rates > 0]
    series = np.bincount(steps.max() - steps, rates, minlength=steps.max() + 1)
    series[steps.max()] -= rates.sum()
    roots = np.roots(series)
    smallest, *others = roots[np.argsort(np.abs(roots))][-steps.max() :]
    return float(sum(np.log(np.abs((1 - root) / (smallest - root))) for root in others))


def _across_plane(plane: Plane, velocity: Floats) -> Floats:
    """S~ is 0 all over the plane, so M~ = a b' + b a' for its normal a, and M~ dn/dt = dp/dt fixes b."""
    (dn, dp), a = np.split(velocity, 2), plane.normal
    b = (dp - a * (dp @ dn) / (2 * a @ dn)) / (a @ dn)
    return np.asarray(np.outer(a, b) + np.outer(b, a))


class _Transport:
    """`series` holds the Hessian of H, and H1, as a polynomial on each interval of the mesh."""

    def __init__(self, mesh: Floats, series: Floats, size: int, tolerance: float) -> None:
        self._mesh, self._series, self._size, self._tolerance = mesh.tolist(), series, size, tolerance
        self._powers = np.arange(DEGREE + 1.0)

    def _slope(self, time: float, y: Floats, forward: bool) -> Floats:
        mesh, d = self._mesh, self._size
        k = bisect.bisect(mesh, time, 1, len(mesh) - 1) - 1
        values = (2 * (time - mesh[k]) / (mesh[k + 1] - mesh[k]) - 1) ** self._powers @ self._series[k]
        second, hessian = values[:-1].reshape(2 * d, 2 * d), y[:-1].reshape(d, d)
        # A skew part would grow from rounding errors.
        hessian = (hessian + hessian.T) / 2
        spreading, slope = second[d:, d:] @ hessian, np.empty(y.size)
        slope[:-1] = -(second[:d, :d] + second[:d, d:] @ hessian + hessian @ (second[d:, :d] + spreading)).ravel()
        slope[-1] = (values[-1] - second[d:, :d].trace() if forward else -values[-1]) - spreading.trace() / 2
        return slope

    def solved(self, hessian: Floats, start: float, stops: Floats) -> Floats | Prefactor:
        """A row for each stop, with the Hessian and then the change in the log of the amplitude."""
        forward = bool(stops[-1] > start)
        rows: list[Floats] = []
        first, tolerance = np.append(hessian, 0), self._tolerance
        with LSODA_LOCK:
            solver = LSODA(
                lambda t, y: self._slope(t, y, forward), start, first, stops[-1], rtol=tolerance, atol=tolerance
            )
            for _ in range(_MOST_STEPS):
                solver.step()
                if not np.abs(solver.y).max() < _DIVERGED:
                    return Prefactor(minimum=False)
                if solver.status == "failed":
                    break
                while (stops[len(rows)] - solver.t) * solver.direction <= 0:
                    rows.append(solver.dense_output()(stops[len(rows)]))
                    if len(rows) == len(stops):
                        return np.array(rows)
        return Prefactor()
