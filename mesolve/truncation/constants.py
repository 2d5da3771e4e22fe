"""The truncation's constants. Those of the first part can make an answer wrong; the others only change the cost.

More of the first kind are needed in lower layers: the depth of the tails and the margin below them in `space/request`,
the open cut's safety factor in `problems/answer`, and the accuracy of sweeps in `markov/gauss_seidel`.
"""

import numpy as np

# ---- These can make an answer wrong.

# Two cuts agree if no wanted value differs by more than this share of rtol. The later cut is the better by far.
AGREEMENT = 0.1
# Their agreement counts only if the later lies this many decades deeper, so that it distorts the values differently.
DEEPER = 2.0
# With one free species, or more states than `COSTLY_STATES`, the second cut may be the same one with an absorbing edge.
# It must then lie within this many decades of the depth that bounds the error wherever its leaks would come back.
SPARE_DECADES = 1.0
# An error that was estimated from how the changes between cuts fall off must be within this share of rtol.
ESTIMATED = 1 / 3
# Changes that fall by less than this factor as the cut doubles may not add up to anything finite.
SLOWEST_RATIO = 0.96
# Relative changes below this are rounding, and say nothing about convergence.
NOISE = 1e-13
# With one free species the drift is looked at here: every small count, steps of 3% to 1e8, and then ever more sparsely.
# A feature between two of these counts, beyond the tail and near none of the scheme's constants, is missed.
SCAN = np.concatenate(
    [
        np.arange(32.0),
        np.geomspace(32, 1e8, 500).round(),
        np.geomspace(1.1e8, 1e15, 150).round(),
        10.0 ** np.arange(16, 300, 3),
    ]
)
# With several, the longest leap of each walk of probes, and how many probes are followed along the flow. An attractor
# whose basin holds none of them is missed.
PROBE_SCALES = np.concatenate([np.geomspace(2, 1e9, 48), np.geomspace(1e12, 1e48, 8)])
PROBES_FOLLOWED = 160
# The size of each grid that is searched for targets and thresholds off the axes.
LATTICE_CELLS = 100_000
# A population that a reset or the target stops only after more states than this is taken for a runaway.
SEARCHED_FOR_AN_END = 2_000_000

# ---- These only change the cost, and where the search gives up.

# A space that ends by itself is solved whole up to this size: for one free species, for two, and for more.
SOLVED_WHOLE = (5_000, 200_000, 20_000)
SOLVED_WHOLE_ACYCLIC = 3_000_000
# Bursts are followed for this many decades at first. That doubles with each cut, so agreement vouches for it too.
FIRST_BURST_DEPTH = 50.0
COSTLY_STATES = 30_000
# With two or three free species, a larger space is looked at roughly before it is solved. With more, any is.
WORTH_A_LOOK = 5_000
# In decades below the depth that is needed: the most that a look aims at, and where its space is trimmed at first.
LOOKING_BEYOND, TRIMMED_BEYOND = 5.0, 1.5
MOST_MODES = 12
MOST_CUTS = 40
# With a heavy tail, the most jumps of a cut: for the call's main quantity, and for the other outputs.
ESSENTIAL_JUMPS, OPTIONAL_JUMPS = 5_000_000, 700_000
# The main quantity is given up after this many doublings in which its changes did not shrink.
HOPELESS_DOUBLINGS = 8
