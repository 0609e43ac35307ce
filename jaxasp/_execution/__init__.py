"""All that knows XLA or a device: the fast forms of a loop, and when they may be used.

Every computation has a plain form, made of ``jit``, ``vmap`` and ``scan`` alone, which says what
it means. A fast form gives the same result to rounding, and is taken only where that is known.
"""
