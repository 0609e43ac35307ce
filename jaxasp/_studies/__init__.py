"""Monte Carlo studies: problems, the engine that runs them, and their results."""
