"""The form that a study takes on a GPU: a jaxpr, rewritten so that XLA fuses whole steps."""
