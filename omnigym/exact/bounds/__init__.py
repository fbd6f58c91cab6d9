"""Upper bounds on the optimum, for scenarios of any size."""
