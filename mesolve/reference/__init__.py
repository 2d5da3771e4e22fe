"""Internal: WKB theory and the simulator. They share the parsed scheme with the solvers, and nothing else."""
