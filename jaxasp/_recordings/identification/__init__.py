"""``identify``: fit an impulse response to a recording."""
