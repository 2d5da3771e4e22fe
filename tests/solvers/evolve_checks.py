"""What the tests of evolve share."""

import numpy as np
from scipy.stats import poisson

# SciPy's distributions are themselves off by about this much in total.
REFERENCE_ERROR = 2e-13


def assert_law(result, exact, *, atol=1e-10, slack=REFERENCE_ERROR):
    """The reported bound must cover the true error, the exact law's mass outside the grid included."""
    found = result.probability.values
    assert found.shape == np.shape(exact)
    assert (found >= 0).all()
    rows = np.reshape(exact, (len(found), -1))
    error = np.abs(found.reshape(rows.shape) - rows).sum(axis=1) + np.abs(1 - rows.sum(axis=1))
    assert (error <= result.error_estimate.values + slack).all(), (error, result.error_estimate.values)
    assert result.error_estimate.max() <= atol


def assert_poisson(result, means, **options):
    means = np.array(means, float)
    assert_law(result, poisson.pmf(result.X.values, means[:, None]), **options)
    np.testing.assert_allclose(result.mean_count.sel(species="X"), means, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(result.variance.sel(species="X"), means, rtol=1e-9, atol=1e-12)
