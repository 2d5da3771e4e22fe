"""Internal: states and truncation when each MPI rank holds only its own share."""
