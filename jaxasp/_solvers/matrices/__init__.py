"""The forms that ``A`` takes, and the products, solves and scales of each."""
