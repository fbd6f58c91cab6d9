"""Exact values: the newsvendor, the optimum on the lattice, any policy, and upper bounds."""
