"""Tuning by gradient, and the bridges to optax, which is loaded on first use."""
