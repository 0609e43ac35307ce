"""Filters and smoothers that carry a mean and a covariance."""
