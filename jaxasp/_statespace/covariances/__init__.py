"""Covariances as square roots, so that they stay positive in any units."""
