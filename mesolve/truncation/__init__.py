"""Internal: one loop that grows the domain until every output has converged, for every problem and method."""
