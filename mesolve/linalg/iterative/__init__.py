"""Internal: solves by multigrid and Krylov iteration, on one rank or on many."""
