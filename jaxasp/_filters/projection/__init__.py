"""Projections onto the latest equations: the gain is normalised by the rows, as in NLMS."""
