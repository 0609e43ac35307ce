"""Linear algebra and sums that several families of filters share."""
