"""The momentum at the end of an extinction path, from the branching process of the dying species.

Where some species are rare their rates are linear in their counts, so each individual founds an independent line. The
chances q that such lines die out are the least solution of

    q_s = sum over channels of w_cs E prod of q_j^(offspring of type j),

where w_cs is the chance that the next event of an individual of species s is channel c (Athreya and Ney, Branching
Processes, chapter 5). The momentum is log q.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from mesolve._kernels import Bools, Floats
from mesolve.reference.wkb.several_species.hamiltonian import Hamiltonian
from mesolve.reference.wkb.several_species.portrait import RestPoint

_NEWTON_STEPS = 100


class BranchingProcess:
    """Of the species that are absent at a fixed point. `rates[c, s]` is channel c's rate for each individual of s."""

    def __init__(self, hamiltonian: Hamiltonian, point: RestPoint) -> None:
        expansion, n = hamiltonian.rates, point.n[None]
        self._expansion, self.species = expansion, np.flatnonzero(expansion.present & ~point.present)
        directions = np.eye(point.present.size)[self.species]
        slopes = expansion.derivatives(n, second=False, slopes=directions).gradient[0]
        involved = ~expansion.firing(point.present) * hamiltonian.occupancy(n)[0, expansion.sources]
        self.rates: Floats = np.nan_to_num(slopes * involved[:, None])
        self.rates[self.rates < 1e-25 * self.rates.max(initial=0)] = 0
        self._changes = expansion.system.changes[expansion.reactions][:, self.species]
        self._bursts = [
            (b, self.species.tolist().index(b.species)) for b in expansion.bursts if b.species in self.species
        ]

    def invaders(self) -> list[Bools]:
        """Each set of species that give rise to one another, and together grow when rare."""
        offspring = self._changes.astype(float)
        for burst, j in self._bursts:
            offspring[burst.channel, j] += burst.draw.parameter
        growth = self.rates.T @ offspring
        count, labels = connected_components(growth != 0, connection="strong")
        growing = [k for k in range(count) if np.linalg.eigvals(growth[labels == k][:, labels == k]).real.max() > 0]
        return [np.isin(np.arange(self._expansion.present.size), self.species[labels == k]) for k in growing]

    def momentum(self) -> Floats | None:
        """In the free counts. None if some line can never die out by the linear reactions alone."""
        channels, parents = np.nonzero(self.rates)
        offspring, size = self._changes[channels] + np.eye(self.species.size)[parents], self.species.size
        if (offspring < 0).any() or not self.rates.sum(axis=0).all():
            return None
        chances = (self.rates / self.rates.sum(axis=0))[channels] * np.eye(size)[parents]

        def generating(q: Floats) -> Floats:
            terms = (q[:, None] ** offspring).prod(axis=2)
            for burst, j in self._bursts:
                terms[:, channels == burst.channel] *= np.exp(burst.draw.log_generating(q[:, j : j + 1] - 1))
            return np.asarray(terms @ chances)

        # From 0, Newton's method rises to the least solution. A complex step gives its derivatives.
        q = np.zeros(size)
        for _ in range(_NEWTON_STEPS):
            values = generating(q + 1e-30j * np.eye(size))
            step = np.linalg.lstsq(np.eye(size) - values.imag.T / 1e-30, values[0].real - q)[0]
            q = q + step
            if (np.abs(step) <= 1e-15 * q).all():
                break
        if not (q > 1e-14).all():
            return None
        return np.asarray(self._expansion.slopes[:, self.species] @ np.log(np.where(q > 1 - 1e-13, 1, q)))
