"""Internal: SBML to scheme text, and back. Reading needs python-libsbml; writing does not."""
