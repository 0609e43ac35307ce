"""State estimation: models, then Gaussian and particle filters."""
