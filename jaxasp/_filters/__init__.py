"""Adaptive filters: the contract, the drivers that run it, and a folder for each family."""
