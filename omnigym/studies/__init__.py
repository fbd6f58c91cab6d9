"""Studies: the paper, the benchmark, and the extensions."""
