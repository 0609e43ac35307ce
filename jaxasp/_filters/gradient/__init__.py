"""Steps down the gradient of a cost: the gain is a step size times the row, as in LMS."""
