"""Internal: one module for each question."""
