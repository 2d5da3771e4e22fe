"""The closed forms and figures of the paper, and the benchmarks."""
