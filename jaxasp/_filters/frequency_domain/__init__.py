"""Filters that adapt after a Fourier or cosine transform, with a step for each bin."""
