"""WKB theory for several free species, where the optimal path has to be searched for."""
