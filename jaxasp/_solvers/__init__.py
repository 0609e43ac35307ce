"""Iterative solvers of A x = b: what they share, the driver, and a folder for each family."""
