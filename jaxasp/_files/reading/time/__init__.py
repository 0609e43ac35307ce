"""The time in a file: which column holds it, in what unit, and how evenly it is spaced."""
