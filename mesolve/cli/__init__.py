"""Internal: arguments in, summaries out. Numerical libraries are imported only once a verb runs."""
