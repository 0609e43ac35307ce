"""From a program to LLVM's text.

inlining     which nodes are statements; the rest are worked out within those that use them
statements   each statement as a formula for one entry, with the addresses that it reads
dependences  which statements must stay in order
buffers      which statements may overwrite their input
fusion       which statements share a nest of loops
rows         for a thread, which nests share a loop over the rows of a matrix
tiling       which axis of a nest goes into vectors, and how far its loops are unrolled
nests        the text of a nest, by way of `memory`, `instructions` and `writer`
function     the whole, for a CPU
thread       the whole, for one thread of a GPU
"""
