"""Internal: states, classes, the generator and truncation."""
