"""Filters that carry a cloud of weighted states."""
