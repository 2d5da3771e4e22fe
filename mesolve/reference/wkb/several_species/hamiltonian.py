"""The Hamiltonian of several species, its derivatives, and its Legendre transform.

    H(n, p) = sum over channels of W(n) (E exp(p.jump) - 1)

and H1 is the same with the next-order rates U. With an environment of a few states the same sum, with each gain put
in the row of its source and the column of its target, is a matrix A, and H is its leading eigenvalue (Assaf, Roberts
and Luthey-Schulten, Phys. Rev. Lett. 106, 248102). Let u and v be its left and right eigenvectors, with
sum(u) = u.v = 1, and G the group inverse of A - H. Perturbation theory then gives, for any two variables x and y,

    H_x = u A_x v,    H_xy = u A_xy v - u A_x G A_y v - u A_y G A_x v,
    H1 = u A1 v - sum over i of u A_pi G A_ni v - u (dA/dt) G 1.

The last two terms come from the change of u and v along the path. With them the amplitudes obey the same transport
equations as they do with no environment.
"""

import math
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats
from mesolve.reference.wkb.several_species.rates import RateExpansion

_MOST_STEPS = 80
# A Newton step in p changes no rate by more than this exponent.
_LONGEST_STEP = 2.5


class HamiltonianDerivatives(NamedTuple):
    """H, its gradient and Hessian in (n, p), and H1, with a row a point. `gross` is the sum of the terms' sizes."""

    value: Floats
    gradient: Floats
    hessian: Floats
    next_order: Floats
    gross: Floats


class _Spectrum(NamedTuple):
    """u, v and G at each point."""

    left: Floats
    right: Floats
    inverse: Floats


class Hamiltonian:
    """Every method takes and returns a row for each point. `size` is the number of free counts."""

    def __init__(self, rates: RateExpansion) -> None:
        self.rates, self.size = rates, rates.free.size
        self._axes = [rates.free.tolist().index(burst.species) for burst in rates.bursts]
        self.mean_jumps = rates.jumps.copy()
        # The moment generating function of a burst with a geometric tail ends at this momentum.
        self._poles = np.full(self.size, math.inf)
        for burst, axis in zip(rates.bursts, self._axes, strict=True):
            self.mean_jumps[burst.channel, axis] += burst.draw.parameter
            self._poles[axis] = min(self._poles[axis], burst.draw.pole)
        self.switches = len(rates.offsets) > 1
        self._sources, self._targets = (np.eye(len(rates.offsets))[i] for i in (rates.sources, rates.targets))

    def occupancy(self, n: Floats) -> Floats:
        """The environment's stationary law while the counts are held at n."""
        rates = self.rates.leading(n)
        return self._spectrum(rates, rates).left if self.switches else np.ones((len(n), 1))

    def switching_rate(self, n: Floats) -> float:
        """How fast the environment forgets its state while the counts are held at the one point n."""
        rates = self.rates.leading(n[None])
        return -np.sort(np.linalg.eigvals(self._matrix(rates, rates)[0]).real)[-2] if self.switches else math.inf

    def fluxes(self, n: Floats) -> Floats:
        """How often each channel fires in the mean field."""
        rates = self.rates.leading(n)
        return rates * self._spectrum(rates, rates).left[:, self.rates.sources] if self.switches else rates

    def drift(self, n: Floats) -> Floats:
        """H_p at p = 0: the mean field, averaged over the environment."""
        return np.asarray(self.fluxes(n) @ self.mean_jumps)

    def jacobian(self, n: Floats) -> Floats:
        if self.switches:
            return self.derivatives(n, np.zeros_like(n)).hessian[:, self.size :, : self.size]
        return np.asarray(self.mean_jumps.T @ self.rates.derivatives(n, second=False).gradient)

    def derivatives(self, n: Floats, p: Floats) -> HamiltonianDerivatives:
        rates, d = self.rates.derivatives(n), self.size
        exponent, tilt, spread = self._cumulants(p)
        growth = np.exp(exponent)
        gains = rates.leading * growth
        spectrum = self._spectrum(gains, rates.leading) if self.switches else None
        weight, net = self._weights(exponent, spectrum)
        by_count = (net[:, None] @ rates.gradient)[:, 0]
        by_momentum, diffusion = self._moments(weight * gains, tilt, spread)
        mixed = (tilt * (weight * growth)[..., None]).transpose(0, 2, 1) @ rates.gradient
        hessian = np.block([[rates.curvature(net), mixed.transpose(0, 2, 1)], [mixed, diffusion]])
        next_order = (net * rates.next_order).sum(axis=1)
        if spectrum:
            gained = np.concatenate([growth[..., None] * rates.gradient, gains[..., None] * tilt], axis=2)
            lost = np.concatenate([rates.gradient, np.zeros_like(rates.gradient)], axis=2)
            rows, coupling = self._coupling(spectrum, gained, lost)
            hessian -= coupling + coupling.transpose(0, 2, 1)
            velocity = np.hstack([by_momentum, -by_count])
            next_order -= np.trace(coupling[:, d:, :d], axis1=1, axis2=2) + (velocity * rows.sum(axis=2)).sum(axis=1)
        terms = net * rates.leading
        gradient = np.hstack([by_count, by_momentum])
        return HamiltonianDerivatives(terms.sum(axis=1), gradient, hessian, next_order, np.abs(terms).sum(axis=1))

    def lagrangian(self, n: Floats, velocity: Floats, guess: Floats) -> tuple[Floats, Floats]:
        """L = max over p of p.velocity - H, and that p, by damped Newton steps. L is inf where there is no maximum."""
        rates = np.maximum(self.rates.leading(n), 0)
        p, value = np.minimum(guess, 0.9 * self._poles), np.full(len(n), -math.inf)
        step, active = np.zeros_like(p), np.arange(len(n))
        for _ in range(_MOST_STEPS):
            trial = p[active] + step[active]
            energy, slope, diffusion = self._in_momentum(rates[active], trial)
            found = (trial * velocity[active]).sum(axis=1) - energy
            better = found >= value[active] - 1e-9 * np.abs(found)
            residual = velocity[active] - slope
            newton = np.linalg.solve(regular(diffusion), residual[..., None])[..., 0]
            reach = np.abs(newton @ self.mean_jumps.T).max(axis=1)
            room = np.maximum(2 * newton / (self._poles - trial), 1).max(axis=1)
            newton /= np.maximum(reach / _LONGEST_STEP, room)[:, None]
            p[active[better]], value[active[better]] = trial[better], found[better]
            step[active] = np.where(better[:, None], newton, step[active] / 4)
            settled = (reach < 1e-6) | ((residual * newton).sum(axis=1) < 1e-11 * found)
            if not (active := active[~(better & settled)]).size:
                break
        value[active] = math.inf
        return value, p

    def _in_momentum(self, rates: Floats, p: Floats) -> tuple[Floats, Floats, Floats]:
        """H, H_p and H_pp for these rates."""
        exponent, tilt, spread = self._cumulants(p)
        gains = rates * np.exp(exponent)
        spectrum = self._spectrum(gains, rates) if self.switches else None
        weight, net = self._weights(exponent, spectrum)
        slope, diffusion = self._moments(weight * gains, tilt, spread)
        if spectrum:
            coupling = self._coupling(spectrum, gains[..., None] * tilt, np.zeros(1))[1]
            diffusion -= coupling + coupling.transpose(0, 2, 1)
        return (net * rates).sum(axis=1), slope, diffusion

    def _cumulants(self, p: Floats) -> tuple[Floats, Floats, Floats | None]:
        """Each channel's log E exp(p.jump), its gradient, and with bursts the diagonal of its Hessian."""
        exponent, jumps = p @ self.rates.jumps.T, self.rates.jumps
        if not self.rates.bursts:
            return exponent, jumps[None], None
        tilt = np.tile(jumps, (len(p), 1, 1))
        spread = np.zeros_like(tilt)
        for burst, axis in zip(self.rates.bursts, self._axes, strict=True):
            mean = burst.draw.tilted_mean(p[:, axis])
            exponent[:, burst.channel] += burst.draw.cumulant(p[:, axis])
            tilt[:, burst.channel, axis] += mean
            spread[:, burst.channel, axis] += mean * (1 + mean * burst.draw.dispersion)
        return exponent, tilt, spread

    def _moments(self, gains: Floats, tilt: Floats, spread: Floats | None) -> tuple[Floats, Floats]:
        weighted = gains[..., None] * tilt
        second = weighted.transpose(0, 2, 1) @ tilt
        if spread is not None:
            second += (gains[:, None] @ spread) * np.eye(self.size)
        return (gains[:, None] @ tilt)[:, 0], second

    def _weights(self, exponent: Floats, spectrum: _Spectrum | None) -> tuple[Floats, Floats]:
        """What multiplies each channel's gain in H, and what multiplies its rate W."""
        if spectrum is None:
            return np.ones(1), np.expm1(exponent)
        left, before = spectrum.left[:, self.rates.sources], spectrum.right[:, self.rates.sources]
        after = spectrum.right[:, self.rates.targets]
        return left * after, left * (after * np.expm1(exponent) + (after - before))

    def _matrix(self, gains: Floats, losses: Floats) -> Floats:
        return np.asarray(self._sources.T @ (gains[..., None] * self._targets - losses[..., None] * self._sources))

    def _spectrum(self, gains: Floats, losses: Floats) -> _Spectrum:
        matrix = np.nan_to_num(self._matrix(gains, losses), posinf=0, neginf=0)
        values, vectors = np.linalg.eig(matrix)
        leading, rows = values.real.argmax(axis=1), np.arange(len(matrix))
        right = np.abs(vectors[rows, :, leading])
        shifted = matrix - values.real[rows, leading][:, None, None] * np.eye(matrix.shape[1])
        scale = np.abs(shifted).max(axis=(1, 2), keepdims=True) + 1e-300
        # u (A - H + scale v 1') is a multiple of 1'.
        left = np.linalg.pinv(shifted / scale + right[:, :, None], rtol=0).sum(axis=1)
        left /= left.sum(axis=1, keepdims=True)
        right /= (left * right).sum(axis=1, keepdims=True)
        projector = right[:, :, None] * left[:, None]
        inverse = np.linalg.pinv(np.nan_to_num(shifted / scale + projector, posinf=0, neginf=0), rtol=0)
        return _Spectrum(left, right, (inverse - projector) / scale)

    def _coupling(self, spectrum: _Spectrum, gained: Floats, lost: Floats) -> tuple[Floats, Floats]:
        """u A_x G and u A_x G A_y v, from the derivatives of each channel's gain and loss."""
        sources, targets = self.rates.sources, self.rates.targets
        left = spectrum.left[:, sources, None]
        rows = (self._targets.T @ (left * gained) - self._sources.T @ (left * lost)).transpose(0, 2, 1)
        columns = self._sources.T @ (
            gained * spectrum.right[:, targets, None] - lost * spectrum.right[:, sources, None]
        )
        rows = rows @ spectrum.inverse
        return rows, rows @ columns


def regular(diffusion: Floats) -> Floats:
    """H_pp with its diagonal raised by a rounding error, so that it has an inverse where rates vanish."""
    diffusion = np.nan_to_num(diffusion, posinf=0, neginf=0)
    diagonal = np.abs(np.diagonal(diffusion, axis1=1, axis2=2))
    return np.asarray(diffusion + (1e-13 * diagonal + 1e-150)[:, None] * np.eye(diagonal.shape[1]))
