"""A given policy's value: Kolmogorov's equations for the Markov process that it makes."""
