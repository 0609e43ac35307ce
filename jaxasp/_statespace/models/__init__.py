"""State-space models, the checks on them and on their data, and simulation."""
