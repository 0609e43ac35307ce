"""The best fit to all rows so far: the gain holds an inverse correlation, as in RLS."""
