"""The benchmark: policies by scenarios by seeds, each run stored, and tables of the results."""
