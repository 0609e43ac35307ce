"""Watch users' own code: whether it was edited, and whether it is pure."""
