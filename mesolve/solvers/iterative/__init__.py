"""Internal: the long-run questions by the iterative method, on one rank or on many."""
