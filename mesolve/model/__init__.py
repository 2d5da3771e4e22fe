"""Internal: schemes, expressions, the mean field and SBML."""
