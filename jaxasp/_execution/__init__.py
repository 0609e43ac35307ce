"""All that knows a compiler or a device.

Every computation has a plain form, made of ``jit``, ``vmap`` and ``scan`` alone, which says what it
means. A kernel is the same traced program, compiled by us. A driver is a ``Program``, and hands its
loops to a ``Builder``; nothing else chooses between the forms.

    program, builder, primitive     the way in, and the choice of form
    derivatives, recomputing        a loop's derivatives, as more loops
    switch, report                  turning kernels off, and telling which were taken
    compiler                        tracing/ → ir/ → passes/ → codegen/ → targets/
    gpu/                            the same compiler for a GPU, with a thread for each trial
    scheduling/                     batch sizes, memory, threads, devices and hosts
"""

from jaxasp._execution.builder import Builder as Builder
from jaxasp._execution.program import Program as Program
