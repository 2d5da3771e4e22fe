"""Internal: elimination and eigensolvers. Knows chains, not reactions."""
