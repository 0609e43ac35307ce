"""The contract suite, which users can run on a filter of their own; and ``jaxasp check``."""
