"""The optimum: Bellman's equation on the lattice of stock levels."""
