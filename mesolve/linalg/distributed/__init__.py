"""Internal: iterative solves with a chain whose states are shared out among MPI ranks."""
