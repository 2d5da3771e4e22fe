"""WKB theory for one free species, where H(n, p) = 0 fixes the optimal path count by count."""
