"""The compiler's own small language: a graph of pure operations on arrays of real numbers.

    argument, constant, iota, empty     where values come from
    add, less, select, …                entry by entry; an operand may be a scalar
    read, write, reduce                 all that moves or combines entries
    parameter, loop, result             all control flow: a branch is a loop that runs at most once
    copy, store                         put in by the passes, so that updates can be in place
    map                                 the same work for each of some trials

Every operation is defined for all inputs, so it may be moved wherever its inputs are known.
"""
