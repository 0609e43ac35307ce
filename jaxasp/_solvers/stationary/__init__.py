"""Methods whose gain is the same at every iteration."""
