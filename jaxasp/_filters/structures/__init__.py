"""Structures round other filters, which leave the learning to them."""
