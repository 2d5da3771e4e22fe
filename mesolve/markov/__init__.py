"""Internal: the mathematics of a finite chain, one question a module. It knows no schemes and no cuts."""
