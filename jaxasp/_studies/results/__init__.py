"""What a study returns, the figures that sum it up, and its file format."""
