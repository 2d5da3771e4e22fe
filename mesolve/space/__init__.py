"""Internal: domains, and the states and jumps within them."""
