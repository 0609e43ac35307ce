"""Methods that choose each step from the space that the residuals span."""
