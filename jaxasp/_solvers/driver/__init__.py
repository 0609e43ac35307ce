"""``solve``: the loops that run a method, the verdict on its result, and its derivatives."""
