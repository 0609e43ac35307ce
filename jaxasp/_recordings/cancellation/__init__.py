"""``cancel``: remove from a recording whatever a reference explains."""
