"""What a filter is, and what drivers may ask of it."""
